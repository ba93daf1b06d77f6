"""Random changes to training audio: pitch, equalisation, width, noise, lossy coding and a studio's effects.

Each is a few tensor operations on all rows of a batch, on their device. The host draws only the settings.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from lightning_posm.bss import STFT
from lightning_posm.bss.tensors import power, upload
from lightning_posm.data.rooms import convolve

OCTAVES = tuple(2.0 ** np.arange(-8, 1))  # The equaliser's corners, as shares of the Nyquist frequency.
THIRDS = tuple(np.geomspace(60, 20000, 26))  # Hz, about a third of an octave apart
LONGEST_REVERBERATION = 2.0  # seconds
CODING_SNR_DB, CODING_CUTOFF = (8, 24), (13000, 20000)  # The ranges of a codec from 48 to 160 kbit/s, in dB and Hz.


def gain_between(decibels: tuple[float, float], rng: np.random.Generator, *shape: int) -> np.ndarray:
    return 10 ** (rng.uniform(*decibels, shape) / 20)


def on_some(rows: Tensor, is_chosen: np.ndarray, effect: Callable[[Tensor], Tensor]) -> Tensor:
    """`rows`, with the chosen ones passed through `effect`."""
    if not is_chosen.any():
        return rows
    if is_chosen.all():
        return effect(rows)
    index = upload(np.flatnonzero(is_chosen), rows)
    return rows.index_copy(0, index, effect(rows[index]))


def rms(signals: Tensor, axes: tuple[int, ...] = (-1,)) -> Tensor:
    """The root mean square, with the axes kept. On a CPU it is several times quicker than `std`."""
    return torch.linalg.vector_norm(signals, dim=axes, keepdim=True) / math.prod(signals.shape[n] for n in axes) ** 0.5


def at_unit_level(rows: Tensor) -> Tensor:
    return rows / (rms(rows) + 1e-20)


def curve(values: ArrayLike, corners: tuple[float, ...], top: float, spectra: Tensor) -> Tensor:
    """Straight lines through `values` (..., corners), at the bins of `spectra`, whose last is at `top`."""
    return upload(values, spectra) @ _triangles(corners, top, spectra.shape[-1], spectra.device)


@lru_cache(16)
def _triangles(corners: tuple[float, ...], top: float, n_bins: int, device: torch.device) -> Tensor:
    weights = [np.interp(np.linspace(0, top, n_bins), corners, peak) for peak in np.eye(len(corners))]
    return upload(np.stack(weights), torch.empty(0, device=device))


def equaliser(decibels: ArrayLike, shape: tuple[int, ...], spectra: Tensor, rng: np.random.Generator) -> Tensor:
    """Gains (*shape, bins) that boost or cut each octave of `spectra` by up to `decibels`."""
    return curve(10 ** (rng.uniform(-1, 1, (*shape, len(OCTAVES))) * np.asarray(decibels) / 20), OCTAVES, 1.0, spectra)


def retuned_spectra(rows: Tensor, lengths: np.ndarray, n_samples: int) -> Tensor:
    """The spectra of the first `lengths` samples of (rows, ..., samples), each played so that it lasts `n_samples`."""
    order = np.argsort(lengths, kind="stable")
    distinct, counts = np.unique(lengths, return_counts=True)
    spectra = rows.new_zeros(*rows.shape[:-1], n_samples // 2 + 1, dtype=torch.complex64)
    for length, index in zip(distinct.tolist(), upload(order, rows).split(counts.tolist()), strict=True):
        n_bins = min(length, n_samples) // 2 + 1
        spectra[index, ..., :n_bins] = torch.fft.rfft(rows[index], length)[..., :n_bins]
    return spectra


def split_smoothly(
    stems: Tensor, n_parts: np.ndarray, leads: np.ndarray, sample_rate: int, rng: np.random.Generator
) -> Tensor:
    """Each stem's `n_parts` in turn, which sum to it, by masks that change smoothly with frequency and time.

    Played from several places, the parts are a wide source. Each stem's first part has a lead in the masks' logits.
    """
    stft, n_samples = _short_window(sample_rate), stems.shape[-1]
    spectrograms = stft(stems)
    shape = (len(stems), n_parts.max(), int(rng.integers(3, 12)))
    n_moments = 2 + int(n_samples / sample_rate * rng.choice([0.5, 2, 8]))
    logits = 2 * rng.standard_normal((*shape, 1))
    logits = logits + rng.uniform(0.3, 2, (len(stems), 1, 1, 1)) * rng.standard_normal((*shape, n_moments))
    logits[:, 0] += leads[:, None, None]
    is_used = np.arange(shape[1]) < n_parts[:, None]
    logits[~is_used] = -1e4
    masks = interpolate(upload(logits, stems), (128, spectrograms.shape[-1]), mode="bilinear").softmax(1)
    bands = (127 * np.linspace(0, 1, stft.n_bins) ** 0.35).astype(int)  # The regions are narrowest in the bass.
    owners, parts = upload(np.stack(is_used.nonzero()), stems)
    return stft.inverse(masks[owners, parts][:, upload(bands, stems)] * spectrograms[owners], n_samples)


def decorrelate(signals: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """(scenes, channels, samples), each with a phase that drifts on its own, and further at higher frequencies.

    Cymbals swing and players sway, so no fixed filter predicts the treble of one microphone from another's.
    """
    stft, n_samples = _short_window(sample_rate), signals.shape[-1]
    spectra = stft(signals)
    drift = rng.standard_normal((*signals.shape[:2], 24, 2 + int(n_samples / sample_rate * rng.uniform(1, 8))))
    hertz = np.linspace(0, sample_rate / 2, stft.n_bins)[:, None]
    reach = (hertz / (1500 * 10 ** rng.random((len(signals), 1, 1, 1)))).clip(max=2)
    phase = upload(reach, signals) * interpolate(upload(drift, signals), spectra.shape[2:], mode="bilinear")
    return stft.inverse(spectra * torch.complex(phase.cos(), phase.sin()), n_samples)


def reverberation_of(responses: Tensor, sample_rate: int) -> Tensor:
    """`responses` (..., taps) from 5 ms after their direct sound."""
    start = responses.abs().argmax(-1, keepdim=True) + sample_rate // 200
    return responses * (torch.arange(responses.shape[-1], device=responses.device) > start)


def white_noise(shape: tuple[int, ...], like: Tensor, rng: np.random.Generator) -> Tensor:
    generator = torch.Generator("cpu" if like.is_meta else like.device).manual_seed(int(rng.integers(2**31)))
    return torch.randn(shape, generator=generator, device=like.device)


def ambient_noise(responses: Tensor, n_samples: int, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Coloured noise through `responses` (scenes, positions, mics, taps), and some hiss: (scenes, mics, samples)."""
    n_scenes, n_positions = responses.shape[:2]
    white = white_noise((n_scenes, n_positions, n_samples), responses, rng)
    colour = _hertz(white, sample_rate).clamp(min=40) ** upload(rng.uniform(-0.9, 0, (n_scenes, 1, 1)), white)
    responses = on_some(responses, rng.random(n_scenes) < 0.5, partial(reverberation_of, sample_rate=sample_rate))
    diffuse = convolve(_filtered(white, colour), responses).sum(1)
    hiss = white_noise(diffuse.shape, white, rng) * upload(gain_between((-35, -10), rng, n_scenes, 1, 1), white)
    return diffuse / (rms(diffuse, (1, 2)) + 1e-20) + hiss


def coded(mixtures: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """(scenes, mics, samples) as a lossy codec leaves them: rounded in steps that follow each band's level, and cut."""
    stft, n_scenes = _short_window(sample_rate), len(mixtures)
    spectra = stft(mixtures).mT
    level = avg_pool1d(power(spectra).flatten(0, 1), 9, 1, 4).view(spectra.shape).sqrt()
    step = (level * upload(12**0.5 / gain_between(CODING_SNR_DB, rng, n_scenes, 1, 1, 1), level) + 1e-12)[..., None]
    rounded = torch.view_as_complex((torch.view_as_real(spectra) / step).round() * step)
    is_kept = np.linspace(0, sample_rate / 2, stft.n_bins) < rng.uniform(*CODING_CUTOFF, (n_scenes, 1, 1, 1))
    return stft.inverse((rounded * upload(is_kept, level)).mT, mixtures.shape[-1])


def produce(
    stems: Tensor, is_amplified: np.ndarray, chance: float, sample_rate: int, rng: np.random.Generator
) -> Tensor:
    """(stems, samples) through each studio effect with this `chance`, at the levels that they had.

    An amplified instrument may be distorted heavily, and any other only a little.
    """
    level = rms(stems)
    suits: dict[Any, Any] = {compress: True, saturate: ~is_amplified, overdrive: is_amplified}
    for effect in (compress, saturate, overdrive, colour, ride, reverberate):
        is_chosen = (rng.random(len(stems)) < chance) & suits.get(effect, True)
        stems = on_some(stems, is_chosen, lambda rows, effect=effect: effect(at_unit_level(rows), sample_rate, rng))  # type: ignore[misc]
    return at_unit_level(stems) * level


def compress(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Brings breaths, consonants and decays up."""
    step = max(1, round(sample_rate * rng.uniform(0.005, 0.03)))
    envelope = avg_pool1d(stems.square(), 4 * step, step, 2 * step).sqrt()
    knee, slope = upload(np.stack([gain_between((-25, -5), rng, len(stems), 1), _each(-0.85, -0.4, stems, rng)]), stems)
    return stems * stretched((envelope + knee) ** slope, stems.shape[-1])


def saturate(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    return (stems * upload(gain_between((-12, 2), rng, len(stems), 1), stems)).tanh()


def overdrive(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """An amplifier, and the loudspeaker that takes off its highest harmonics."""
    hertz, ranges = _hertz(stems, sample_rate), ((50, 800), (6, 32), (3000, 7000), (2, 6))
    low, decibels, high, order = upload(np.stack([_each(*each, stems, rng) for each in ranges]), stems)
    driven = (_filtered(stems, hertz / (hertz + low)) * 10 ** (decibels / 20)).tanh()
    return _filtered(driven, 1 / (1 + (hertz / high) ** order))


def colour(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Resonances about a third of an octave wide, and a treble shelf: from a muffled take to a bright mix."""
    decibels = rng.normal(0, 3.5, (len(stems), len(THIRDS))) + treble_shelves(THIRDS, (-20, 10), len(stems), rng)
    spectra = torch.fft.rfft(stems)
    return torch.fft.irfft(spectra * curve(10 ** (decibels / 20), THIRDS, sample_rate / 2, spectra), stems.shape[-1])


def treble_shelves(
    hertz: tuple[float, ...], decibels: tuple[float, float], count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, frequencies) in dB. Each rises or falls from a few kHz to its full height at 9 kHz."""
    start = rng.uniform(1000, 4000, (count, 1))
    return ((np.array(hertz) - start) / (9000 - start)).clip(0, 1) * rng.uniform(*decibels, (count, 1))


def ride(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """Another level every second or two."""
    decibels = rng.normal(0, 4, (len(stems), 2 + int(stems.shape[-1] / sample_rate * rng.uniform(0.4, 1.2))))
    return stems * stretched(upload(10 ** (decibels / 20), stems), stems.shape[-1])


def reverberate(stems: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """An artificial reverberation that is duller than the dry sound, and an echo."""
    noise = white_noise((len(stems), int(LONGEST_REVERBERATION * sample_rate)), stems, rng)
    hertz, taps = _hertz(noise, sample_rate), torch.arange(noise.shape[-1], device=stems.device)
    drawn = [_each(2000, 12000, stems, rng), 1e-3 ** (1 / _each(0.4, LONGEST_REVERBERATION, stems, rng))]
    drawn += [gain_between(each, rng, len(stems), 1) for each in ((-20, -4), (-30, -8))]
    drawn.append((_each(0.02, 0.39, stems, rng) * sample_rate).round())
    high, left_after_a_second, wet, echo, delay = upload(np.stack(drawn), stems)
    tail = _filtered(noise, hertz / (hertz + 200) / (1 + hertz / high)) * left_after_a_second ** (taps / sample_rate)
    responses = tail * (wet / tail.norm(dim=-1, keepdim=True)) + echo * (taps == delay)
    return stems + convolve(stems, responses[:, None])[:, 0]


def _each(low: float, high: float, rows: Tensor, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(low, high, (len(rows), 1))


def _short_window(sample_rate: int) -> STFT:
    hop = 2 ** round(np.log2(0.02 * sample_rate))
    return STFT(2 * hop, hop, "hann")


def _hertz(signals: Tensor, sample_rate: int) -> Tensor:
    return torch.linspace(0, sample_rate / 2, signals.shape[-1] // 2 + 1, device=signals.device)


def _filtered(signals: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(signals) * gains, signals.shape[-1])


def stretched(gains: Tensor, n_samples: int) -> Tensor:
    return interpolate(gains[:, None], n_samples, mode="linear", align_corners=True)[:, 0]
