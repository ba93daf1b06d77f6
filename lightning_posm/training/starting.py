"""The networks that a run starts from: new ones, or those of its `weights`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_posm.bss import STFT, Instrument
from lightning_posm.errors import InputError, require
from lightning_posm.names import REST
from lightning_posm.networks import BandNetwork
from lightning_posm.weights import Model, building

log = logging.getLogger(__name__)


def at_transform(model: Model, sources: Sequence[str], sample_rate: int, stft: STFT, origin: Path) -> Model:
    """`model` as the start of a run with this rate and STFT.

    A `BandNetwork` can move to others with as many bins. It then has all to learn anew, and keeps only `sources`.
    """
    info, first = model.info, next(iter(model.networks.values()))
    can_move = isinstance(first, Instrument) and type(first.network) is BandNetwork and stft.n_bins == info.stft.n_bins
    if (info.sample_rate, info.stft) == (sample_rate, stft) or not can_move:
        check_transform(model, sample_rate, stft, origin)
        return model
    log.warning(
        "%s is for %d Hz and %s. Here it is only a start for new training.", origin, info.sample_rate, info.stft
    )
    assert isinstance(first, Instrument)
    architecture, network = building.with_other_names(first.network, info.architecture, sources)
    info = replace(info, sample_rate=sample_rate, stft=stft, architecture=architecture, quality=None)
    full_band = None
    if model.full_band and info.full_band:
        names = list(dict.fromkeys([*sources, REST]))
        of_full_band, full_band = building.with_other_names(model.full_band, info.full_band, names)
        info = replace(info, full_band=of_full_band)
    return Model({name: Instrument(network, name) for name in sources}, info, full_band)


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
