"""Networks on disk: exported model folders, and the networks inside a checkpoint. See docs/formats.md."""

import importlib
import inspect
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from lightning_posm import files
from lightning_posm.bss import STFT, Settings
from lightning_posm.errors import InputError, require

BUNDLED = Path(__file__).parent.parent / "pretrained"
FORMAT_VERSION = 1  # of `ModelInfo`, which heads both exported models and checkpoints
KEY = "lightning_posm"
REST = "rest"  # the source name that means "whatever else is there"


@dataclass(frozen=True)
class ModelInfo:
    """All that is needed, beside the weights, to use a network."""

    sample_rate: int
    stft: STFT
    architecture: dict[str, Any]  # class_path and init_args
    separation: Settings  # what the network was validated with

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: Any, origin: Path) -> "ModelInfo":
        require(isinstance(stored, dict), f"{origin} was not written by lightning-posm. Use a file that was.")
        require(
            stored.get("format_version") == FORMAT_VERSION,
            f"{origin} has format version {stored.get('format_version')}, and this release reads "
            f"{FORMAT_VERSION}. Upgrade lightning-posm.",
        )
        try:
            stft, separation = STFT(**stored["stft"]), Settings(**stored["separation"])
            return cls(stored["sample_rate"], stft, stored["architecture"], separation)
        except (KeyError, TypeError) as error:
            raise InputError(f"{origin} has a damaged header ({error}). Export it again.") from error


@dataclass(frozen=True)
class Model:
    """Networks by source name, which share a sample rate and an STFT. `info` is the first one's."""

    networks: dict[str, nn.Module]
    info: ModelInfo


def source_names(names: Sequence[str]) -> list[str]:
    """The names in lower case, checked to be distinct and fit to name a file."""
    require(not isinstance(names, str), f"Give the sources as a list, such as ['vocals', 'bass'], not {names!r}.")
    cleaned = [name.strip().lower() for name in names]
    for name in cleaned:
        require(re.fullmatch(r"\w[\w -]*", name), f"{name!r} is no source name. Use letters, digits, - and _.")
        require(cleaned.count(name) == 1, f"The source {name!r} is named twice. Name each once.")
    return cleaned


def complete_architecture(architecture: Mapping[str, Any], n_bins: int) -> dict[str, Any]:
    """`class_path` and `init_args`, with defaults written out, and `n_bins` given if the class takes it."""
    require("class_path" in architecture, "A network needs a class_path, and may have init_args.")
    parameters = inspect.signature(_network_class(architecture["class_path"])).parameters
    arguments = {name: p.default for name, p in parameters.items() if isinstance(p.default, int | float | str)}
    arguments |= {"n_bins": n_bins} if "n_bins" in parameters else {}
    arguments |= architecture.get("init_args") or {}
    # `--model.network.width 8` on the command line lands beside class_path.
    arguments |= {name: value for name, value in architecture.items() if name not in ("class_path", "init_args")}
    return {"class_path": architecture["class_path"], "init_args": arguments}


def build_network(architecture: Mapping[str, Any]) -> nn.Module:
    try:
        return _network_class(architecture["class_path"])(**architecture["init_args"])
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Can't build {architecture['class_path']}: {error}") from error


def load_model(path: Path, sources: Sequence[str] | None = None) -> Model:
    """The networks for `sources` (by default all) from an exported folder or a checkpoint, in eval mode."""
    require(path.exists(), f"{path}: no such model. Give a folder that `lightning-posm export` wrote.")
    if path.is_dir():
        stored = {file.stem: file for file in sorted(path.glob("[!.]*.safetensors"))}
        require(stored, f"{path} holds no .safetensors file. Give a folder that `lightning-posm export` wrote.")
        parts = {name: _read_export(stored[name]) for name in _choose(sources, list(stored), path)}
    else:
        checkpoint = read_checkpoint(path)
        info = ModelInfo.from_dict(checkpoint[KEY], path)
        parts = {
            name: (info, _weights_of(checkpoint["state_dict"], checkpoint[KEY]["sources"].index(name)))
            for name in _choose(sources, checkpoint[KEY]["sources"], path)
        }
    first = next(iter(parts.values()))[0]
    require(
        all((info.sample_rate, info.stft) == (first.sample_rate, first.stft) for info, _ in parts.values()),
        f"The networks in {path} differ in sample rate or STFT. Use networks that were trained alike.",
    )
    return Model({name: _restore(*part, f"{path} ({name})") for name, part in parts.items()}, first)


def save_model(model: Model, folder: Path, overwrite: bool = False) -> list[Path]:
    """Write `<source>.safetensors` for each network. Other sources' files in the folder stay."""
    names = [f"{source}.safetensors" for source in model.networks]
    if not overwrite:
        files.refuse_existing(folder, names)
    with files.staged(folder) as stage:
        for name, network in zip(names, model.networks.values(), strict=True):
            weights = {key: value.detach().cpu().contiguous().clone() for key, value in network.state_dict().items()}
            (stage / name).write_bytes(save(weights, {KEY: json.dumps(model.info.to_dict())}))
    return [folder / name for name in names]


def read_checkpoint(path: Path) -> dict[str, Any]:
    """One of our checkpoints, loaded without running any code from it."""
    require(path.is_file(), f"{path}: no such checkpoint. A run keeps its own in <default_root_dir>/checkpoints.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises whatever foreign bytes lead it to
        raise InputError(
            f"{path} is damaged, or no lightning-posm checkpoint. Use one from `lightning fit`."
        ) from error
    ModelInfo.from_dict(checkpoint.get(KEY) if isinstance(checkpoint, dict) else None, path)
    return checkpoint


def _network_class(class_path: str) -> type[nn.Module]:
    module, _, name = str(class_path).rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Can't import the network {class_path} ({error}). Put it on PYTHONPATH.") from error
    require(isinstance(found, type) and issubclass(found, nn.Module), f"{class_path} is not a torch.nn.Module.")
    return found


def _choose(wanted: Sequence[str] | None, available: list[str], path: Path) -> Sequence[str]:
    for name in wanted or ():
        require(
            name in available,
            f"No network for {name!r} in {'the bundled model' if path == BUNDLED else path}. "
            f"Choose from {', '.join(available)}, or {REST} for anything else.",
        )
    return wanted or available


def _read_export(path: Path) -> tuple[ModelInfo, dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            info = ModelInfo.from_dict(json.loads((file.metadata() or {}).get(KEY, "null")), path)
            return info, {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged ({error}). Export it again.") from error


def _weights_of(state: Mapping[str, Tensor], index: int) -> dict[str, Tensor]:
    prefix = f"networks.{index}."
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def _restore(info: ModelInfo, weights: Mapping[str, Tensor], origin: str) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # initial weights would draw on the caller's random state
        network = build_network(info.architecture)
    require(all(value.isfinite().all() for value in weights.values()), f"{origin} has NaN weights. Train it again.")
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(f"The weights of {origin} don't fit its architecture. Export it again.") from error
    return network.eval()
