"""What a run starts from: new networks, those of its `weights`, or a checkpoint, which isn't trusted."""

import inspect
import io
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import torch
from torch import nn

from lightning_posm.bss import STFT, Instrument
from lightning_posm.errors import InputError, require
from lightning_posm.names import REST
from lightning_posm.networks import BandNetwork
from lightning_posm.training.optimizer import Muon
from lightning_posm.weights import Model, building, checkpoints, storage
from lightning_posm.weights.header import COMPANIONS, KEY, OWN_MODELS, ModelInfo

log = logging.getLogger(__name__)

OPTIMIZERS = {"Muon": Muon} | {
    name: kind
    for name, kind in vars(torch.optim).items()
    if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer) and name != "Muon"
}


def can_change_rate(model: Model) -> bool:
    """Whether its networks can be trained further at another sample rate. Only a `BandNetwork` can."""
    first = next(iter(model.networks.values()))
    return isinstance(first, Instrument) and type(first.network) is BandNetwork


def at_transform(model: Model, sources: Sequence[str], sample_rate: int, stft: STFT, origin: Path) -> Model:
    """`model` as the start of a run with this rate and STFT.

    A `BandNetwork` can move to others with as many bins. It then has all to learn anew, and keeps only `sources`.
    """
    info, first = model.info, next(iter(model.networks.values()))
    can_move = can_change_rate(model) and stft.n_bins == info.stft.n_bins
    if (info.sample_rate, info.stft) == (sample_rate, stft) or not can_move:
        check_transform(model, sample_rate, stft, origin)
        return model
    log.warning(
        "%s is for %d Hz and %s. Here it is only a start for new training.", origin, info.sample_rate, info.stft
    )
    assert isinstance(first, Instrument)
    architecture, network = building.with_other_names(first.network, info.architecture, sources)
    info = replace(info, sample_rate=sample_rate, stft=stft, architecture=architecture, adapted_to=[])
    full_band = None
    if model.full_band and info.full_band:
        names = list(dict.fromkeys([*sources, REST]))
        of_full_band, full_band = building.with_other_names(model.full_band, info.full_band, names)
        info = replace(info, full_band=of_full_band)
    return replace(
        model,
        networks={name: Instrument(network, name) for name in sources},
        info=info,
        full_band=full_band,
        before_adaptation=None,
    )


def check_transform(model: Model, sample_rate: int, stft: STFT, origin: Path) -> None:
    require(
        (model.info.sample_rate, model.info.stft) == (sample_rate, stft),
        f"{origin} is for {model.info.sample_rate} Hz and {model.info.stft}. Give this run the same.",
    )


def new_networks(
    network: Mapping[str, Any], sources: Sequence[str], stft: STFT
) -> tuple[dict[str, Any], list[nn.Module]]:
    """The whole architecture, and an untrained network for each source."""
    architecture = building.complete_architecture(network, stft.n_bins, sources)
    return architecture, list(building.build_networks(architecture, sources).values())


def check_shape(network: nn.Module, stft: STFT) -> None:
    """Find out now, not after the corpus is read, whether the network fits the STFT."""
    example = torch.ones(1, stft.n_bins, 16)
    problem = f"The network must keep the shape (..., {stft.n_bins} bins, frames)"
    try:
        with torch.no_grad():
            shape = network.eval()(example).shape
    except RuntimeError as error:
        raise InputError(f"{problem}: {error}") from error
    require(shape == example.shape, f"{problem}, but it turned {tuple(example.shape)} into {tuple(shape)}.")
    network.train()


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
    header = checkpoint[KEY]
    # This refuses a class that isn't trusted, or a size that can't be right.
    model = storage.model_in(checkpoint, header["sources"], origin, given.get("trust_code", False))
    info = model.info

    accepted = _arguments_of(kind)
    stored = {key: value for key, value in checkpoint.get("hyper_parameters", {}).items() if key in accepted}
    lost = [name for name in header.get("not_stored", []) if name in accepted - {*given, *OWN_MODELS}]
    stored |= {key: value for key, value in asdict(info).items() if key in accepted - set(COMPANIONS)}
    checkpoint["hyper_parameters"] = stored | {"sources": header["sources"], "network": header["architecture"]}

    arguments: dict[str, Any] = {"_companions": replace(model, networks={})}
    if "optimizer" not in given:
        optimizer = _optimizer(checkpoint)
        arguments |= {"optimizer": optimizer} if optimizer else {}
        lost += [] if optimizer else ["optimizer"]
    if lost:
        log.warning("%s doesn't hold %s: using the defaults. Give the run's own as keywords.", origin, ", ".join(lost))
    torch.save(checkpoint, buffer := io.BytesIO())
    buffer.seek(0)
    return buffer, arguments


def check_same_run(checkpoint: Mapping[str, Any], sources: list[str], info: ModelInfo) -> None:
    """Refuse a checkpoint of other networks than the configured ones, or one that has diverged."""
    stored = ModelInfo.from_dict(checkpoint.get(KEY), Path("The checkpoint"))
    networks = [stored.architecture, info.architecture]
    if networks[0]["class_path"] == networks[1]["class_path"]:  # which may have gained an argument since
        networks = [building.complete_architecture(each, info.stft.n_bins) for each in networks]
    pairs: dict[str, Sequence[Any]] = {
        "sources": (checkpoint[KEY]["sources"], sources),
        "network": networks,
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
    """The arguments of a class's constructor, and those that it passes on to its bases."""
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
