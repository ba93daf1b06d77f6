"""Random changes to training audio: gains, equalisation, width, pauses, noise, lossy coding and a studio's effects."""

import io
from collections.abc import Callable

import numpy as np
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from lightning_posm.bss import STFT
from lightning_posm.data.rooms import convolve

EQ_BANDS = 9  # an octave apart, up to the Nyquist frequency
AMPLIFIED = ("guitar", "other")  # may be distorted heavily, and any other instrument only a little


def gain_between(decibels: tuple[float, float], rng: np.random.Generator) -> float:
    return float(10 ** (rng.uniform(*decibels) / 20))


def equalise(spectrum: Tensor, decibels: float, rng: np.random.Generator, nyquist: float | None = None) -> Tensor:
    """Boosts or cuts each octave of (..., bins) by up to `decibels`. By default, the last bin is the `nyquist` one."""
    corners = (nyquist or spectrum.shape[-1] - 1) / 2.0 ** np.arange(EQ_BANDS - 1, -1, -1)
    gains = 10 ** (rng.uniform(-1, 1, EQ_BANDS) * decibels / 20)
    return spectrum * torch.from_numpy(np.interp(np.arange(spectrum.shape[-1]), corners, gains)).float()


def split_smoothly(stem: Tensor, n_parts: int, sample_rate: int, rng: np.random.Generator, lead: float) -> Tensor:
    """(parts, samples) that sum to `stem`, by masks that change smoothly with frequency and time.

    Played from several places, the parts are a wide source. The first has a `lead` in the masks' logits.
    """
    hop = 2 ** round(np.log2(0.02 * sample_rate))
    stft = STFT(2 * hop, hop, "hann")
    spectrogram = stft(stem)
    n_bins, n_frames = spectrogram.shape
    n_moments = 2 + int(len(stem) / sample_rate * rng.choice([0.5, 2, 8]))
    n_regions = int(rng.integers(3, 12))
    logits = 2 * rng.standard_normal((1, n_parts, n_regions, 1))
    logits = logits + rng.uniform(0.3, 2) * rng.standard_normal((1, n_parts, n_regions, n_moments))
    logits[:, 0] += lead
    masks = interpolate(torch.from_numpy(logits).float(), (128, n_frames), mode="bilinear")[0].softmax(0)
    rows = (127 * torch.linspace(0, 1, n_bins) ** 0.35).long()  # the regions are narrowest in the bass
    return stft.inverse(masks[:, rows] * spectrogram, len(stem))


def decorrelate(signals: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """(channels, samples), each with a phase that drifts on its own, and the further the higher the frequency is.

    Cymbals swing and players sway, so no fixed filter predicts the treble of one microphone from another's.
    """
    hop = 2 ** round(np.log2(0.02 * sample_rate))
    stft = STFT(2 * hop, hop, "hann")
    spectra = stft(signals)
    drift = rng.standard_normal((1, len(signals), 24, 2 + int(signals.shape[1] / sample_rate * rng.uniform(1, 8))))
    reach = (torch.linspace(0, sample_rate / 2, stft.n_bins) / (1500 * 10 ** rng.random())).clamp(max=2)
    phase = reach[:, None] * interpolate(torch.from_numpy(drift).float(), spectra.shape[1:], mode="bilinear")[0]
    return stft.inverse(spectra * torch.complex(phase.cos(), phase.sin()), signals.shape[1])


def pause(n_samples: int, may_last: bool, rng: np.random.Generator) -> Tensor:
    """Gains that are 0 for a stretch, or now and then throughout if the pause `may_last`."""
    if may_last and rng.random() < 0.2:
        return torch.zeros(n_samples)
    distance = (torch.linspace(0, 1, n_samples) - rng.random()).abs()
    return (100 * (distance - rng.uniform(0.1, 0.35))).clamp(0, 1)


def reverberation_of(responses: Tensor, sample_rate: int) -> Tensor:
    """`responses` (..., taps) from 5 ms after their direct sound."""
    start = responses.abs().argmax(-1, keepdim=True) + sample_rate // 200
    return responses * (torch.arange(responses.shape[-1]) > start)


def ambient_noise(responses: Tensor, n_samples: int, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """(mics, samples) at unit level: coloured noise from the positions of `responses`, and some hiss."""
    spectra = torch.fft.rfft(torch.from_numpy(rng.standard_normal((len(responses), n_samples), np.float32)))
    colour = torch.fft.rfftfreq(n_samples, 1 / sample_rate).clamp(min=40) ** -rng.uniform(0, 0.9)
    responses = reverberation_of(responses, sample_rate) if rng.random() < 0.5 else responses
    diffuse = convolve(torch.fft.irfft(spectra * colour, n_samples), responses).sum(0)
    hiss = torch.from_numpy(rng.standard_normal(diffuse.shape, np.float32))
    return diffuse / (diffuse.std() + 1e-20) + hiss * gain_between((-35, -10), rng)


def coding_error(mixture: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """What Vorbis at a random quality adds to (mics, samples), with its low-pass filter. Pairs are coded together."""
    scale = 0.9 / (float(mixture.abs().max()) + 1e-20)
    level, decoded = rng.uniform(0.4, 0.95), []
    for pair in (scale * mixture).split(2):
        stored = io.BytesIO()
        with soundfile.SoundFile(
            stored, "w", sample_rate, len(pair), "VORBIS", format="OGG", compression_level=level
        ) as file:
            for block in pair.T.split(1 << 14):  # the encoder keeps a whole block on its stack
                file.write(block.numpy())
        stored.seek(0)
        samples = torch.from_numpy(soundfile.read(stored, dtype="float32", always_2d=True)[0].T)
        decoded.append(pad(samples, (0, mixture.shape[-1] - samples.shape[-1])))
    return torch.cat(decoded) / scale - mixture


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
