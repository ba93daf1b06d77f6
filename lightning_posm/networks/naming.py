"""The part of the quality estimator that tells which instrument a stem holds.

It hears only the band below 4 kHz, since the treble says more of a recording's origin than of its instrument. Its
window is long enough to resolve the partials that tell a guitar from a piano.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, avg_pool2d, silu

from lightning_posm.bss import STFT
from lightning_posm.bss.stft import Transforms
from lightning_posm.bss.tensors import power

SAMPLE_RATE, TRANSFORM = 8000, STFT(1024, 512, "hann")
BANDS = ((1, 64), (2, 32), (12, 32))  # bins of a band, and bands
N_FEATURES = 8
FLOOR = 1e-6  # of the mean power


class NamingInput(NamedTuple):
    features: Tensor  # (stems, N_FEATURES, bands, frames)
    energy: Tensor  # (stems, frames)


def naming_input(waveforms: Tensor, sample_rate: int, is_rest: Tensor, close: bool) -> NamingInput:
    """The features of (stems, samples).

    A stem that `is_rest` may hold many players. `close` tracks have no level in common.
    """
    stems = Transforms(TRANSFORM, sample_rate / SAMPLE_RATE, long_window=False).own_band(waveforms)
    unit = power(stems).mean((1, 2), keepdim=True)
    stems = stems * ((unit if close else unit.sum(0, keepdim=True)) + 1e-30).rsqrt()
    others = stems.sum(0) - stems
    own, rest, cross = power(stems) + FLOOR, power(others) + FLOOR, stems * others.conj()
    level, beside, real = _in_bands(own), _in_bands(rest), _in_bands(cross.real)
    lasting = [avg_pool2d(each, (1, 7), 1, (0, 3)) for each in (real, _in_bands(cross.imag), level, beside)]
    features = [
        level.log() / 5,
        (level / beside).log() / 5,
        level.log() - _in_bands(own.log()),  # how far a band's peaks stand out
        (_in_bands(own * rest / (own + rest)) / level).log() / 5,
        real / (level * beside).sqrt(),
        torch.hypot(*lasting[:2]) / (lasting[2] * lasting[3]).sqrt(),
        is_rest.to(level)[:, None, None].expand_as(level),
        torch.full_like(level, close),
    ]
    return NamingInput(torch.stack(features, 1), power(stems).sum(1))


def _in_bands(values: Tensor) -> Tensor:
    parts = values[:, :-1].split([size * count for size, count in BANDS], 1)
    return torch.cat([part.unflatten(1, (count, -1)).mean(2) for part, (_, count) in zip(parts, BANDS, strict=True)], 1)


class NamingNetwork(nn.Module):
    """Gives logits (stems, instruments) for the player that each stem mainly holds. Loud frames count for more."""

    def __init__(self, n_instruments: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(N_FEATURES, 24, 3, (2, 1), 1)
        self.position = nn.Parameter(torch.zeros(24, 64, 1))
        self.second = nn.Conv2d(24, 32, 3, 2, 1)
        self.third = nn.Conv2d(32, 48, 3, (2, 1), 1)
        self.across = nn.Conv1d(48 * 16, 96, 1)
        self.along = nn.ModuleList(nn.Conv1d(96, 96, 3, padding=step, dilation=step) for step in (1, 2, 4))
        self.overall = nn.Linear(96, 96)
        self.instrument = nn.Linear(96, n_instruments)

    def forward(self, given: NamingInput) -> Tensor:
        regions = silu(self.third(silu(self.second(silu(self.first(given.features) + self.position)))))
        frames = self.across(regions.flatten(1, 2))
        for layer in self.along:
            frames = frames + layer(silu(frames))
        loudness = (avg_pool1d(given.energy[:, None], 2, ceil_mode=True) + 1e-30).sqrt()
        whole = self.overall((silu(frames) * loudness).sum(-1) / loudness.sum(-1))
        return self.instrument(silu(whole)).to(given.energy.dtype)
