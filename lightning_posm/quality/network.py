"""A network that hears stems and says what each holds, and how much of it doesn't belong."""

from functools import cache
from typing import NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, silu

from lightning_posm.bss import STFT
from lightning_posm.bss.levels import power
from lightning_posm.weights.storage import BUNDLED

WEIGHTS = BUNDLED / "judge" / "judge.safetensors"
SAMPLE_RATE, TRANSFORM, SECONDS = 8000, STFT(1024, 512, "hann"), 10  # the last, of what it hears at once
INSTRUMENTS = ("vocals", "bass", "drums", "guitar", "piano", "other")
BANDS = ((1, 64), (2, 32), (12, 32))  # bins of a band, and bands
N_FEATURES = 8
FLOOR = 1e-6  # of the mean power


class Features(NamedTuple):
    maps: Tensor  # (stems, N_FEATURES, bands, frames)
    energy: Tensor  # (stems, bands, frames)


class Verdict(NamedTuple):
    wanted: Tensor  # (stems): the energy of the player that a stem mainly holds
    unwanted: Tensor  # and of all else in it
    logits: Tensor  # (stems, INSTRUMENTS) for that player


def hear(stems: Tensor, is_rest: Tensor, close: bool) -> Features:
    """Of `stems` (stems, bins, frames). One that `is_rest` may hold many players. `close` ones share no level."""
    unit = power(stems).mean((1, 2), keepdim=True)
    unit = (unit if close else unit.sum(0, keepdim=True)) + 1e-30
    stems = stems * unit.rsqrt()
    others = stems.sum(0) - stems
    own, rest, cross = power(stems) + FLOOR, power(others) + FLOOR, stems * others.conj()
    heard, beside = _in_bands(own), _in_bands(rest)
    real, imaginary, *lasting = (
        _smooth(each) for each in (_in_bands(cross.real), _in_bands(cross.imag), heard, beside)
    )
    features = [
        heard.log() / 5,
        (heard / beside).log() / 5,
        heard.log() - _in_bands(own.log()),  # how far a band's peaks stand out
        (_in_bands(own * rest / (own + rest)) / heard).log() / 5,  # how much of it lies under the others
        _in_bands(cross.real) / (heard * beside).sqrt(),  # a mask that is unsure gives both the same phase
        torch.hypot(real, imaginary) / (lasting[0] * lasting[1]).sqrt(),  # what leaks is coherent with its origin
        is_rest.to(heard)[:, None, None].expand_as(heard),
        torch.full_like(heard, close),
    ]
    sizes = torch.cat([heard.new_full((count, 1), size) for size, count in BANDS])
    return Features(torch.stack(features, 1), _in_bands(power(stems)) * sizes * unit)


def _in_bands(values: Tensor) -> Tensor:
    parts = values[:, :-1].split([size * count for size, count in BANDS], 1)
    return torch.cat([part.unflatten(1, (count, -1)).mean(2) for part, (_, count) in zip(parts, BANDS, strict=True)], 1)


def _smooth(values: Tensor) -> Tensor:
    return avg_pool2d(values, (1, 7), 1, (0, 3))


class Judge(nn.Module):
    """Marks the unwanted share of each region of a stem. scripts/train_judge.py trains it."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv2d(N_FEATURES, 24, 3, (2, 1), 1)
        self.position = nn.Parameter(torch.zeros(24, 64, 1))
        self.second, self.third = nn.Conv2d(24, 32, 3, 2, 1), nn.Conv2d(32, 48, 3, (2, 1), 1)
        self.across = nn.Conv1d(48 * 16, 96, 1)
        self.along = nn.ModuleList(nn.Conv1d(96, 96, 3, padding=step, dilation=step) for step in (1, 2, 4))
        self.overall, self.spread = nn.Linear(96, 96), nn.Conv1d(96, 16 * 16, 1)
        self.local, self.share = nn.Conv2d(48, 16, 1), nn.Conv2d(16, 1, 1)
        self.instrument = nn.Linear(96, len(INSTRUMENTS))

    def forward(self, heard: Features) -> Verdict:
        regions = silu(self.third(silu(self.second(silu(self.first(heard.maps) + self.position)))))
        energy = avg_pool2d(heard.energy, (8, 2), ceil_mode=True, divisor_override=1)
        loudness = (energy.sum(1, keepdim=True) + 1e-30).sqrt()

        frames = self.across(regions.flatten(1, 2))
        for layer in self.along:
            frames = frames + layer(silu(frames))
        whole = self.overall((silu(frames) * loudness).sum(-1) / loudness.sum(-1))
        context = self.spread(silu(frames + whole[..., None])).unflatten(1, (16, 16))
        logit = self.share(silu(context + self.local(regions)))[:, 0] - 2
        wanted, unwanted = ((energy * (sign * logit).sigmoid()).sum((1, 2)) for sign in (-1, 1))
        return Verdict(wanted, unwanted, self.instrument(silu(whole)))


@cache
def bundled() -> Judge:
    """Frozen, and on the CPU."""
    with torch.inference_mode(False), torch.random.fork_rng([]), torch.device("cpu"):
        judge = Judge().float()
        judge.load_state_dict(load_file(WEIGHTS))
    return judge.requires_grad_(False).eval()
