"""The one table of names that earlier releases offered and that have since moved. They all keep working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "lightning_posm"

# For each released module, the modules that hold its names now. The first that has a name provides it.
MOVED = {
    "bss": [],
    "bss.bleed": ["bss.spatial.close"],
    "bss.evidence": ["bss.sources.features", "bss.levels"],
    "bss.full_rank": ["bss.released_full_rank", "bss.spatial.full_rank"],
    "bss.fused": ["bss.kernel.fused"],
    "bss.joint": ["bss.sources.joint"],
    "bss.nmf": ["bss.sources.nmf"],
    "bss.posm_idlma": ["bss.released"],
    "bss.projection": ["bss.released"],
    "bss.refit": ["separator.guides", "bss.transforms"],
    "bss.source_model": [
        "bss.sources.networks",
        "bss.sources.post_filter",
        "bss.sources.product",
        "bss.sources.student",
        "bss.sources.laplace",
        "bss.sources.joint",
    ],
    "bss.spatial": ["bss.spatial.demixing", "bss.spatial.projection", "bss.mixture"],
    "cli.takes": ["audio.naming"],
    "data.rooms": ["data.simulation"],
    "data.setups": ["data.simulation"],
    "networks.building": ["weights.building"],
    "networks.checkpoints": ["weights.checkpoints"],
    "networks.classes": ["weights.classes"],
    "networks.header": ["weights.header"],
    "networks.judge": ["networks.quality"],
    "networks.names": ["names"],
    "networks.storage": ["weights.storage"],
    "separator.crowd": ["separator.fallback"],
    "separator.doubts": ["quality.notices"],
    "training.stages": ["training.single_channel", "training.through_separator"],
    "training.unrolled": ["training.through_separator"],
}

# Names that have changed, by released module. Each stands for `module.name`.
RENAMED = {
    "bss": {"Evidence": "bss.Features"},
    "bss.evidence": {"Evidence": "bss.Features"},
    "bss.nmf": {"NMF": "bss.sources.nmf.Factors"},
    "data.mixtures": {"Recording": "data.mixtures.KnownMixture"},
    "recording": {"Usable": "recording.Survey", "DUPLICATE": "recording.channels.EXACT"},
}


def moved_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the names that it once had."""
    key = module.removeprefix(f"{PACKAGE}.")

    def find(name: str) -> Any:
        if name in RENAMED.get(key, {}):
            home, _, new_name = RENAMED[key][name].rpartition(".")
            return getattr(import_module(f"{PACKAGE}.{home}"), new_name)
        homes = [] if name.startswith("__") else MOVED.get(key, [])
        for home in homes:
            if name in (found := vars(import_module(f"{PACKAGE}.{home}"))):
                return found[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _MovedModules(MetaPathFinder, Loader):
    """Imports a module that is gone as an empty one, whose names `moved_from` finds."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, key = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == PACKAGE and key in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


def install() -> None:
    """Last among the finders, so that it is asked only for modules that don't exist."""
    sys.meta_path.append(_MovedModules())
