"""A checkpoint as `load_from_checkpoint` may see it. The file isn't trusted, so it names no class that we call."""

import inspect
import io
import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import torch

from lightning_posm.errors import require
from lightning_posm.training.optimizer import Muon
from lightning_posm.weights import checkpoints, storage
from lightning_posm.weights.classes import defined_as
from lightning_posm.weights.header import COMPANIONS

log = logging.getLogger(__name__)

OPTIMIZERS = {"Muon": Muon} | {
    name: kind
    for name, kind in vars(torch.optim).items()
    if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer) and name != "Muon"
}
STORED_SINCE_VERSION_3 = ("n_outer", "backprop_outer", "snr_weight", "centre_frame", "warmup_steps", "decay_share")


def checked(source: Any, kind: type, given: Mapping[str, Any]) -> tuple[io.BytesIO, dict[str, Any]]:
    """A checkpoint's path or open file as one that is safe for Lightning, and the arguments that it can't carry.

    Args:
        kind: The class that is to be built.
        given: The caller's own arguments for it.
    """
    is_open = hasattr(source, "read")
    origin = Path("The checkpoint" if is_open else str(source))
    with nullcontext(source) if is_open else fsspec.open(str(source)) as file:
        checkpoint = checkpoints.load_checkpoint(file, origin)
    header = checkpoint[storage.KEY]
    storage.networks_of(checkpoint, header["sources"], origin)  # refuses a class or a size that can't be right
    info = storage.ModelInfo.from_dict(header, origin)
    companions = storage.companions_of(info, checkpoint["state_dict"], str(origin))
    header["architecture"] = info.architecture | {"class_path": defined_as(info.architecture["class_path"])}

    accepted = _arguments_of(kind)
    stored = {key: value for key, value in checkpoint.get("hyper_parameters", {}).items() if key in accepted}
    if header["format_version"] < 3:
        lost = [name for name in STORED_SINCE_VERSION_3 if name in accepted - {*stored, *given}]
    else:
        lost = [name for name in header.get("not_stored", []) if name in accepted - set(given)]
    stored |= {key: value for key, value in asdict(info).items() if key not in ("architecture", *COMPANIONS)}
    checkpoint["hyper_parameters"] = stored | {"sources": header["sources"], "network": header["architecture"]}

    arguments: dict[str, Any] = {"_companions": storage.Model({}, info, **companions)}
    if "optimizer" not in given:
        optimizer = _optimizer(checkpoint)
        arguments |= {"optimizer": optimizer} if optimizer else {}
        lost += [] if optimizer else ["optimizer"]
    if lost:
        log.warning("%s doesn't hold %s: using the defaults. Give the run's own as keywords.", origin, ", ".join(lost))
    torch.save(checkpoint, buffer := io.BytesIO())
    buffer.seek(0)
    return buffer, arguments


def check_same_run(checkpoint: Mapping[str, Any], sources: list[str], info: storage.ModelInfo) -> None:
    """Refuse a checkpoint of other networks than the configured ones, or one that has diverged."""
    stored = storage.ModelInfo.from_dict(checkpoint.get(storage.KEY), Path("The checkpoint"))
    pairs = {
        "sources": (checkpoint[storage.KEY]["sources"], sources),
        "network": (stored.architecture, info.architecture),
        "sample_rate": (stored.sample_rate, info.sample_rate),
        "stft": (stored.stft, info.stft),
    }
    for name, (found, given) in pairs.items():
        require(found == given, f"The checkpoint has {name} {found}, not {given}. Use its run's config.yaml.")
    require(
        all(value.isfinite().all() for value in checkpoint["state_dict"].values() if isinstance(value, torch.Tensor)),
        "The checkpoint's weights are not finite: its run had diverged. Use an earlier one.",
    )


def _arguments_of(kind: type) -> set[str]:
    """Of its constructor, and those that it passes on to its bases."""
    own = (vars(each)["__init__"] for each in kind.__mro__ if "__init__" in vars(each) and each is not object)
    found = {name for constructor in own for name in inspect.signature(constructor).parameters}
    return found - set(getattr(kind, "preset_arguments", ()))


def _optimizer(checkpoint: Mapping[str, Any]) -> Callable[..., torch.optim.Optimizer] | None:
    """The run's optimiser with its settings, if it is ours or one of torch's."""
    try:
        kind, group = OPTIMIZERS[checkpoint["optimizer_name"]], checkpoint["optimizer_states"][0]["param_groups"][0]
        group = group | {"lr": group.get("initial_lr", group["lr"])}
    except (KeyError, IndexError, TypeError):
        return None
    return partial(
        kind, **{name: group[name] for name in inspect.signature(kind).parameters if name in group.keys() - {"params"}}
    )
