"""What a studio or a stage does to a dry instrument. A few training songs then stand for many productions."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from lightning_posm.data.effects import gain_between
from lightning_posm.data.rooms import convolve

AMPLIFIED = ("guitar", "other")  # may be distorted heavily, and any other instrument only a little


def produce(stem: Tensor, instrument: str, chance: float, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """`stem` through each effect with this `chance`, at the level that it had."""
    distort = overdrive if instrument in AMPLIFIED else saturate
    effects: list[Callable[[Tensor, int, np.random.Generator], Tensor]] = [compress, distort, colour, ride, reverberate]
    level = stem.std()
    for effect in effects:
        if rng.random() < chance:
            stem = effect(stem / (stem.std() + 1e-20), sample_rate, rng)
    return stem * (level / (stem.std() + 1e-20))


def compress(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Brings breaths, consonants and decays up."""
    step = max(1, round(sample_rate * rng.uniform(0.005, 0.03)))
    envelope = avg_pool1d(stem[None].square(), 4 * step, step, 2 * step)[0].sqrt()
    return stem * _stretched((envelope + gain_between((-25, -5), rng)) ** -rng.uniform(0.4, 0.85), len(stem))


def saturate(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    return (stem * gain_between((-12, 2), rng)).tanh()


def overdrive(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """An amplifier, and the loudspeaker that takes off its highest harmonics."""
    hertz = torch.fft.rfftfreq(len(stem), 1 / sample_rate)
    driven = (_filtered(stem, hertz / (hertz + rng.uniform(50, 800))) * gain_between((6, 32), rng)).tanh()
    return _filtered(driven, 1 / (1 + (hertz / rng.uniform(3000, 7000)) ** rng.uniform(2, 6)))


def colour(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Resonances about a third of an octave wide, and a treble shelf: from a muffled take to a bright mix."""
    hertz = np.fft.rfftfreq(len(stem), 1 / sample_rate)
    decibels = np.interp(hertz, np.geomspace(60, 20000, 26), rng.normal(0, 3.5, 26))
    decibels += np.interp(hertz, [rng.uniform(1500, 4000), 9000], [0, rng.uniform(-20, 10)])
    return _filtered(stem, torch.from_numpy(10 ** (decibels / 20)).float())


def ride(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Another level every second or two."""
    decibels = rng.normal(0, 4, 2 + int(len(stem) / sample_rate * rng.uniform(0.4, 1.2)))
    return stem * _stretched(torch.from_numpy(10 ** (decibels / 20)).float(), len(stem))


def reverberate(stem: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """An artificial reverberation that is duller than the dry sound, and an echo."""
    seconds = rng.uniform(0.4, 2.0)
    n_taps = int(seconds * sample_rate)
    hertz = torch.fft.rfftfreq(n_taps, 1 / sample_rate)
    noise = torch.from_numpy(rng.standard_normal(n_taps, np.float32))
    dulled = _filtered(noise, hertz / (hertz + 200) / (1 + hertz / rng.uniform(2000, 12000)))
    tail = dulled * torch.logspace(0, -3, n_taps)
    response = tail * (gain_between((-20, -4), rng) / tail.norm())
    response[0] += 1
    response[int(rng.uniform(0.02, 0.39) * sample_rate)] += gain_between((-30, -8), rng)
    return convolve(stem[None], response[None, None])[0, 0]


def _filtered(signal: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(signal) * gains, len(signal))


def _stretched(gains: Tensor, n_samples: int) -> Tensor:
    return interpolate(gains[None, None], n_samples, mode="linear", align_corners=True)[0, 0]
