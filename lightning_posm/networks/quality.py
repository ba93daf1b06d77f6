"""The network that tells, with no reference, what a stem holds and how far it is from that player's true sound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, linear, pad, silu

from lightning_posm.bss.stft import at_rate
from lightning_posm.bss.tensors import power
from lightning_posm.errors import require
from lightning_posm.names import CYMBALS, DRUMS, REST
from lightning_posm.networks.filterbank import GROUP, centres, filterbank
from lightning_posm.networks.full_band import N_GROUPS, N_PATCHES, PATCH, SAMPLE_RATE, TRANSFORM
from lightning_posm.networks.full_band_features import COMMON_BINS
from lightning_posm.networks.layers import Conv
from lightning_posm.networks.naming import NamingNetwork

N_FEATURES = 7
STEP = 2  # frames. A region is one step of one group of bands
HIGHEST_SDR = 35.0  # dB. The network doesn't learn to tell higher ones apart.
FLOOR = 1e-8  # of the usual power
# An input feature: 1 if a stem should hold many players, -1 if a single drum, and else 0. Overheads keep the whole kit.
EXTENTS = {REST: 1.0} | {drum: -1.0 for drum in DRUMS if drum != CYMBALS}


class QualityInput(NamedTuple):
    features: Tensor  # (stems, frames, bands, N_FEATURES)
    energy: Tensor  # (stems, steps, groups): of the stem in each region
    others: Tensor  # the same of all other stems, or 0 for close tracks


class QualityOutput(NamedTuple):
    signal: Tensor  # (stems, steps, groups): the energy of the player that a stem mainly holds
    error: Tensor  # and of the stem's difference from that player


def short_spectra(waveforms: Tensor, sample_rate: int) -> Tensor:
    """(stems, samples) -> (stems, frames, bins), in whole steps. The frames don't overlap, which halves the work."""
    size = at_rate(TRANSFORM, sample_rate / SAMPLE_RATE).n_fft
    padded = pad(waveforms, (0, -waveforms.shape[-1] % (STEP * size)))
    window = torch.hann_window(size, dtype=waveforms.dtype, device=waveforms.device)
    return torch.fft.rfft(padded.unflatten(-1, (-1, size)) * window)


def region_energy(spectra: Tensor) -> Tensor:
    """(stems, frames, bins) -> (stems, steps, groups)."""
    return _by_region(filterbank(spectra.shape[-1], spectra.real).pool(power(spectra)))


def quality_input(stems: Tensor, sources: Sequence[str | None], close: bool) -> QualityInput:
    """The features of `short_spectra`. `close` tracks have no level in common.

    Of the `sources`, the network is only told whether a stem should hold many players, one, or a single drum of a kit.
    """
    extents = stems.real.new_tensor([EXTENTS.get(name or "", 0.0) for name in sources])
    pool = filterbank(stems.shape[-1], stems.real).pool
    unit = power(stems[..., :COMMON_BINS]).mean((1, 2), keepdim=True)
    unit = (unit if close else unit.sum(0, keepdim=True)) + 1e-20
    stems = stems * unit.rsqrt()
    others = stems.sum(0) - stems
    own, rest, cross = power(stems), power(others), stems * others.conj()
    pooled, pooled_rest, real = pool(own), pool(rest), pool(cross.real)
    level, beside = pooled + FLOOR, pooled_rest + FLOOR
    lasting = [avg_pool2d(each, (7, 1), 1, (3, 0)) for each in (real, pool(cross.imag), level, beside)]
    features = [
        level.log() / 5 + 1,
        (level / beside).log() / 5,
        ((pool(own * rest / (own + rest + FLOOR)) + FLOOR) / level).log() / 4,  # how much of it lies under the others
        real / (level * beside).sqrt(),  # a mask that is unsure gives two stems the same phase
        torch.hypot(*lasting[:2]) / (lasting[2] * lasting[3]).sqrt(),  # what leaks is coherent with its origin
        extents[:, None, None].expand_as(level),
        torch.full_like(level, close),
    ]
    energy, others_energy = (_by_region(each) * unit for each in (pooled, pooled_rest))
    return QualityInput(torch.stack(features, -1).clamp(-4, 4), energy, others_energy * (not close))


def _by_region(bands: Tensor) -> Tensor:
    widths = bands.new_tensor(np.gradient(centres())[: bands.shape[-1]])
    return (bands * widths).unflatten(2, (-1, GROUP)).sum(3).unflatten(1, (-1, STEP)).sum(2)


class QualityNetwork(nn.Module):
    """Marks in each region the share of a stem that doesn't belong, and the share of the others that it lacks.

    Args:
        instruments: Those that its part `naming` can tell apart.
        width: Its three levels have 1, 3 and 8 times as many channels.
    """

    def __init__(self, instruments: Sequence[str], width: int = 16) -> None:
        super().__init__()
        require(instruments and all(isinstance(name, str) for name in instruments), "instruments must be some names.")
        require(1 <= width <= 128, f"width must be from 1 to 128, not {width}.")
        self.instruments = list(instruments)
        middle, whole = 3 * width, 8 * width

        self.read = nn.Linear(STEP * PATCH * N_FEATURES, width)
        self.position = nn.Parameter(0.1 * torch.randn(N_PATCHES, width))
        self.in_patches = Conv(width, 1)
        self.to_regions = nn.Linear(GROUP // PATCH * width, middle)
        self.in_regions = nn.Sequential(Conv(middle, 1), Conv(middle, 2))
        self.gather = nn.Linear(N_GROUPS * middle, whole)
        self.in_steps = nn.Sequential(*(Conv(whole, dilation, 1) for dilation in (1, 2, 4)))
        self.overall = nn.Linear(whole, whole)
        self.spread = nn.Linear(whole, N_GROUPS * width)
        self.local = nn.Linear(middle, width)
        self.shares = nn.Linear(width, 2)
        self.naming = NamingNetwork(len(self.instruments))

    def forward(self, given: QualityInput) -> QualityOutput:
        patches = given.features.unflatten(2, (-1, PATCH)).unflatten(1, (-1, STEP)).transpose(2, 3).flatten(3)
        fine = self.in_patches(self.read(patches) + self.position[: patches.shape[2]])
        regions = silu(self.in_regions(self.to_regions(silu(fine).unflatten(2, (-1, GROUP // PATCH)).flatten(3))))

        joined = regions.flatten(2)
        steps = self.in_steps(linear(joined, self.gather.weight[:, : joined.shape[2]], self.gather.bias)[:, :, None])
        loudness = (given.energy.sum(2) + 1e-30).sqrt()[:, :, None, None]
        whole = self.overall((silu(steps) * (loudness / loudness.sum(1, keepdim=True))).sum(1, keepdim=True))

        context = self.spread(silu(steps + whole)).flatten(2).unflatten(2, (N_GROUPS, -1))[:, :, : regions.shape[2]]
        foreign, missing = self.shares(silu(context + self.local(regions))).to(given.energy.dtype).unbind(-1)
        lacking = (missing - 4).sigmoid() * (given.others + given.energy)
        signal, error = ((sign * (foreign - 2)).sigmoid() * given.energy + lacking for sign in (-1, 1))
        return QualityOutput(signal, error)
