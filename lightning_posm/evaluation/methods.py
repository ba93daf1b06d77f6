"""The methods that the experiment compares: ours, a user's own, and another program's estimates."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm import files
from lightning_posm.bss import PoSMIDLMA, Settings, SourceModel, SpatialModel, spatial
from lightning_posm.bss.sources import NMF, GeneralisedGaussian
from lightning_posm.data.mixtures import KnownMixture, heard
from lightning_posm.errors import require
from lightning_posm.evaluation.known import PaperSystem, separate_known
from lightning_posm.separator import Separator
from lightning_posm.separator.separator import separator_around
from lightning_posm.text import read_yaml
from lightning_posm.weights import Model, classes
from lightning_posm.weights.header import OWN_MODELS

EXTENSIONS = ("nmf_warmup", "consistency", "unscaled_nmf", "context", "wiener_refit", "post_filter")
PLAIN = "paper:"  # This prefix runs a user's model in the paper's system.
SWEPT = (
    "posm",
    "posm-listing",
)  # the NMF fitted to W x as the derivation has it, or to the stems as the listing has it
RELATED: dict[str, dict[str, Any]] = {
    "t-ilrma": {"alpha": 1.0, "nu": 1000.0},
    "t-idlma": {"alpha": 0.0, "nu": 1000.0},
    "auxiva": {"alpha": 1.0, "iva": True, "n_outer": 100, "n_inner": 1},
    "ilrma-ip2": {"alpha": 1.0, "pairwise": True},
    "idlma-ip2": {"alpha": 0.0, "pairwise": True},
    "posm-ip2": {"alpha": 1e-3, "pairwise": True},
}
PEERS: dict[str, dict[str, Any]] = {
    "ilrma-iss": {"alpha": 1.0, "spatial_model": spatial.SourceSteering()},
    "ilrma-t-iss": {"alpha": 1.0, "spatial_model": spatial.DereverberatingSourceSteering()},
    "ggd-ilrma": {"alpha": 1.0, "source_model": GeneralisedGaussian(NMF())},
    "fastmnmf2": {"alpha": 1.0, "n_bases": 8, "spatial_model": spatial.JointDiagonal()},
}


@dataclass(frozen=True)
class Method:
    """One of ours. `changes` are to Algorithm 1 for the paper's methods and its peers, and else to our defaults."""

    name: str
    changes: dict[str, Any]
    seed: int = 0  # of the NMF's start. 0 leaves a model its own
    model_name: str = ""  # tells it from the same method with other models
    is_plain: bool = False  # a user's model that runs in Algorithm 1 alone

    @property
    def alpha(self) -> float | None:
        """Its place in the paper's sweep."""
        return (
            self.changes["alpha"]
            if self.name in ("ilrma", "ilrma-listing", "idlma", "activity", *SWEPT, *RELATED, *PEERS)
            else None
        )

    @property
    def label(self) -> str:
        label = f"{self.name} {self.alpha:g}" if self.name in SWEPT else self.name
        return f"{label} ({self.model_name})" if self.model_name else label

    @property
    def uses_networks(self) -> bool:
        source_model = self.changes.get("source_model")
        return self.name != "blind" and self.alpha != 1 and (source_model is None or source_model.uses_networks)

    def build(self, model: Model, sources: Sequence[str]) -> Separator | PaperSystem:
        """Sources that `model` has no network for are left to NMF."""
        changes: dict[str, Any] = self.changes | ({"seed": self.seed} if self.seed else {})
        if self.seed:
            changes |= {name: _with_seed(changes[name], self.seed) for name in OWN_MODELS if name in changes}
        if self.alpha is not None or self.is_plain:
            model = model.for_sources(sources)
            rate = model.info.sample_rate
            networks = [model.network_for(name) if self.uses_networks else None for name in sources]
            return PaperSystem(PoSMIDLMA(networks, stft=model.info.stft, sample_rate=rate, **changes), rate)
        if not self.uses_networks:
            return Separator.blind(len(sources), **changes)
        if self.seed:
            changes = {name: _with_seed(each, self.seed) for name, each in model.own_models(changes).items()} | changes
        return separator_around(model, sources, **changes)

    def separate(self, model: Model, mixture: KnownMixture, device: torch.device) -> tuple[Tensor, bool] | None:
        """The stems, and whether they are in the order of their names. None if there are too few microphones."""
        separator, n_mics = self.build(model, mixture["sources"]).to(device), mixture["images"].shape[1]
        if n_mics < separator.core_for(n_mics).spatial_model.fewest_mics(len(mixture["sources"])):
            return None
        torch.manual_seed(self.seed)  # for a user's model that draws its start from torch's generator
        return separate_known(separator, mixture, device=device).cpu(), self.uses_networks

    def fingerprint(self, model: Model) -> str:
        """A digest of all that the method's scores depend on, but for the mixtures."""
        info = model.info
        parts: list[Any] = [
            info.sample_rate,
            info.stft,
            *(f"{key} {_described(each)}" for key, each in self.changes.items()),
        ]
        if self.uses_networks:
            parts += weights_of(model)
        if self.uses_networks and self.alpha is None and not self.is_plain:
            parts += [
                each and replace(each, post_filter=each.post_filter or 0.0)
                for each in (info.separation, info.full_rank)
            ]
            parts += [each.gamma for each in (info.separation, info.full_rank) if each and each.gamma]
            parts += ["no masks"] * (info.separation.post_filter == 0)
            parts += [_described(each) for each in (model.source_model, model.spatial_model) if each is not None]
        return digest(parts)


@dataclass(frozen=True)
class OwnMethod(Method):
    """A user's callable from (mics, samples), the sample rate and the sources' names to stems (sources, samples)."""

    function: Callable[..., Any] = field(kw_only=True)

    @property
    def uses_networks(self) -> bool:
        return False

    def separate(self, model: Model, mixture: KnownMixture, device: torch.device) -> tuple[Tensor, bool]:
        function = self.function.to(device) if isinstance(self.function, nn.Module) else self.function
        torch.manual_seed(self.seed)
        images = mixture["images"]
        stems = torch.as_tensor(function(heard(mixture).to(device), mixture["sample_rate"], list(mixture["sources"])))
        expected = tuple(images[:, 0].shape)
        require(stems.shape == expected, f"{self.name} returned the shape {tuple(stems.shape)}, not {expected}.")
        return stems.to(images), not getattr(function, "is_blind", False)

    def fingerprint(self, model: Model) -> str:
        return digest([_described(self.function)])


def choose_methods(names: Sequence[str], alphas: Sequence[float], defaults: Settings) -> list[Method]:
    """The methods that `names` stand for. Ablations are of those extensions that `defaults` use.

    A name with a dot is a user's own: a class path, or a YAML file with `class_path` and `init_args`.
    """
    for alpha in alphas:
        require(0 < alpha < 1, f"--alphas must be between 0 and 1, not {alpha}. The two ends are idlma and ilrma.")
    plain, used = asdict(Settings(post_filter=0.0)), asdict(defaults)
    known = {
        "ilrma": [Method("ilrma", {"alpha": 1.0})],
        "idlma": [Method("idlma", {"alpha": 0.0})],
        "posm": [Method("posm", {"alpha": alpha}) for alpha in alphas],
        "posm-listing": [Method("posm-listing", {"alpha": alpha, "unscaled_nmf": False}) for alpha in alphas],
        "ilrma-listing": [Method("ilrma-listing", {"alpha": 1.0, "unscaled_nmf": False})],
        **{name: [Method(name, changes)] for name, changes in (RELATED | PEERS).items()},
        "activity": [Method("activity", {"alpha": 1.0, "gamma": 1.0, "spatial": "full_rank", "n_inner": 3})],
        "default": [Method("default", {})],
        "default-idlma": [Method("default-idlma", {"alpha": 0.0})],
        "blind": [Method("blind", {})],
        "ablation": [Method(f"no-{key}", {key: plain[key]}) for key in EXTENSIONS if used[key]],
    }
    if defaults.wiener_refit:
        known["ablation"].append(Method("no-long_window", {"long_window": False}))
    known["paper"] = known["ilrma"] + known["idlma"] + known["posm"]
    known["related"] = [known[name][0] for name in RELATED]
    known["peers"] = [known[name][0] for name in PEERS]
    chosen = []
    for name in names:
        require("." in name or name.lower() in known, f"Unknown method {name!r}. Choose from {', '.join(known)}.")
        chosen += [_own_method(name)] if "." in name else known[name.lower()]
    return list({method.label: method for method in chosen}.values())


def for_each_model(
    methods_of: Callable[[Model], list[Method]], models: Mapping[str, Model]
) -> list[tuple[Method, Model]]:
    """With several models, a method that uses networks runs with each, under its name. Any other runs once."""
    runs: dict[str, tuple[Method, Model]] = {}
    for name, model in models.items():
        for method in methods_of(model):
            named = replace(method, model_name=name) if len(models) > 1 and method.uses_networks else method
            runs.setdefault(named.label, (named, model))
    return list(runs.values())


def weights_of(model: Model) -> list[Tensor]:
    modules = [*model.networks.values(), *([model.full_band] if model.full_band else [])]
    own = [weight for module in modules for weight in module.state_dict().values()]
    return own + (weights_of(model.general) if model.general else [])


def digest(parts: Iterable[Any]) -> str:
    return files.digest(part.cpu().numpy().tobytes() if isinstance(part, Tensor) else part for part in parts)


def _with_seed(model: nn.Module, seed: int) -> nn.Module:
    """A source or spatial model with another random start, and with the same parameters if it has any."""
    description = classes.description_of(model)

    def seeded(path: str) -> Any:
        kind = classes.module_class(path)
        parameter = inspect.signature(kind.__init__).parameters.get("seed")
        if parameter is None:
            return kind
        return lambda **given: kind(**given | {"seed": (given.get("seed", parameter.default) or 0) + seed})

    if not description:
        model = deepcopy(model)
        for each in model.modules():
            if isinstance(getattr(each, "seed", None), int):
                each.seed += seed  # type: ignore[assignment, operator]
        return model
    torch.manual_seed(seed)
    rebuilt = classes.build(description, seeded)
    rebuilt.load_state_dict(dict(model.named_parameters()), strict=False)
    return rebuilt.train(model.training)


def _own_method(path: str) -> Method:
    """The method that a class, a function or a YAML file with `class_path` names. Like a config, this runs code.

    A source model or a spatial model takes its place in the default separator, or after `PLAIN` in the paper's system.
    """
    is_plain, path = path.lower().startswith(PLAIN), re.sub(f"(?i)^{PLAIN}", "", path)
    if path.lower().endswith((".yaml", ".yml")):
        file = Path(path).expanduser()
        name, description = file.stem, read_yaml(file)
        require("class_path" in description, f"{path} needs a class_path.")
    else:
        name, description = path.rpartition(".")[2], {"class_path": path}
    torch.manual_seed(0)  # so that parameters which start at random are the same when the experiment resumes
    own = classes.imported(description["class_path"])
    if isinstance(own, type):
        own = classes.build(description, classes.imported)
    if isinstance(own, SourceModel | SpatialModel):
        changes = {"source_model" if isinstance(own, SourceModel) else "spatial_model": own.eval()}
        return Method(f"paper-{name}" if is_plain else name, changes, is_plain=is_plain)
    require(not is_plain, f"{path} is no source model and no spatial model. Leave out {PLAIN}")
    require(callable(own), f"{path} is no source model, no spatial model, and can't be called. See docs/evaluating.md.")
    return OwnMethod(name, {}, function=own)


def _described(value: Any) -> str:
    """A plain value, or an object's classes, code, plain settings and weights."""
    if isinstance(value, int | float | str | None):
        return repr(value)
    parts: list[Any] = list(value.state_dict().values()) if isinstance(value, nn.Module) else []
    for each in value.modules() if isinstance(value, nn.Module) else [value]:
        settings = {
            key: item for key, item in getattr(each, "__dict__", {}).items() if key[0] != "_" and key != "training"
        }
        parts += [
            type(each).__qualname__,
            {key: item for key, item in settings.items() if isinstance(item, int | float | str | list | tuple)},
        ]
        kind = each if inspect.isfunction(each) else type(each)
        if not kind.__module__.startswith(("lightning_posm.", "torch.")):
            with suppress(OSError, TypeError):
                parts.append(inspect.getsource(kind))
    return digest(parts)
