"""Drawing and augmenting stretches of training stems."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm.data.cache import CachedTrack, Stem
from lightning_posm.data.effects import equalise, gain_between, produce
from lightning_posm.errors import require

REDRAWS = 8  # at most, to give a second player of one instrument another track
SHARES = ("reverb", "interferers", "balance", "same_track", "studio")
OVERDUBBED, OVERDUB_DB = ("vocals", "guitar", "other"), (-16, 0)


@dataclass(frozen=True)
class Augmentation:
    """How training stems are drawn and varied. The defaults are the paper's recipe: gains alone.

    Args:
        gain: Range of each stem's uniformly drawn gain.
        normalise: Bring every stem to one level before that gain.
        pitch: Largest change of pitch and speed, in semitones.
        equalisation: Largest boost or cut of each octave, in dB.
        reverb: Share of single-channel examples that are put in a room.
        interferers: Chance that each interfering instrument plays in a single-channel example. One always does.
        skip_silence: Start only where the stem sounds.
        balance: 0 draws every second alike; 1 draws every origin alike, and every track within it.
        same_track: Share of mixtures whose stems come from one moment of one track, where it has them.
        studio: Chance of each studio effect on a stem: an overdub, compression, distortion, resonances, a changing
            level and reverberation.
    """

    gain: tuple[float, float] = (0.05, 1.0)
    normalise: bool = False
    pitch: float = 0.0
    equalisation: float = 0.0
    reverb: float = 0.0
    interferers: float = 1.0
    skip_silence: bool = False
    balance: float = 0.0
    same_track: float = 0.0
    studio: float = 0.0

    def __post_init__(self) -> None:
        require(0 < self.gain[0] <= self.gain[1], f"gain must be a rising range above 0, not {self.gain}.")
        highest = {"pitch": 24, "equalisation": 40} | dict.fromkeys(SHARES, 1)
        for name, most in highest.items():
            require(0 <= getattr(self, name) <= most, f"{name} must be from 0 to {most}, not {getattr(self, name)}.")


class StemSampler:
    """Draws stems of `n_samples` from `tracks`, as a function of the random generator alone."""

    def __init__(
        self, tracks: Sequence[CachedTrack], n_samples: int, augmentation: Augmentation, sample_rate: int = 8000
    ) -> None:
        self.n_samples, self.augmentation, self.sample_rate = n_samples, augmentation, sample_rate
        self.sources = sorted({name for t in tracks for name, stem in t.stems.items() if len(stem.sounding)})
        self.tracks = tracks
        self.chances = {source: self._chances(source) for source in self.sources}

    def draw(self, sources: Sequence[str], rng: np.random.Generator) -> Tensor:
        """(sources, samples), each at its own gain. Two players of one instrument get different tracks."""
        together = rng.random() < self.augmentation.same_track
        lead = sources[int(rng.integers(len(sources)))]
        track, start, length = self._place(lead, rng)
        stems = []
        used: list[Stem] = []
        for n, source in enumerate(sources):
            stem = track.stems.get(source)
            in_time = source == lead or (
                together and stem and self._plays_along(stem, track.stems[lead], start, length)
            )
            place = (track, start, length) if in_time and source not in sources[:n] else self._place(source, rng)
            for _ in range(REDRAWS):
                if any(place[0].stems[source] is each for each in used):
                    place = self._place(source, rng)
            used.append(place[0].stems[source])
            stems.append(self._vary(used[-1].read(*place[1:]), source, rng))
        return torch.stack(stems)

    def _chances(self, source: str) -> np.ndarray:
        power = 1 - self.augmentation.balance
        weights = np.zeros(len(self.tracks))
        origins: Counter[str] = Counter()
        for index, track in enumerate(self.tracks):
            if (stem := track.stems.get(source)) and len(stem.sounding):
                weights[index] = (len(stem.sounding) if self.augmentation.skip_silence else stem.n_samples) ** power
                origins[track.origin] += weights[index]
        weights *= [(origins[track.origin] or 1) ** (power - 1) for track in self.tracks]
        return weights / weights.sum()

    def _place(self, source: str, rng: np.random.Generator) -> tuple[CachedTrack, int, int]:
        """A track, a first sample, and a length that will be resampled to `n_samples`."""
        track = self.tracks[rng.choice(len(self.tracks), p=self.chances[source])]
        stem, length = track.stems[source], self.n_samples
        if self.augmentation.pitch:
            length = next_fast_len(round(length * 2 ** (rng.uniform(-1, 1) * self.augmentation.pitch / 12)))
        if not self.augmentation.skip_silence:
            return track, int(rng.integers(stem.n_samples)), length
        return track, int(rng.choice(stem.sounding) - rng.integers(length // 4 + 1)) % stem.n_samples, length

    @staticmethod
    def _plays_along(stem: Stem, lead: Stem, start: int, length: int) -> bool:
        """Whether `stem` is as long as `lead`, and sounds for a few blocks of this stretch."""
        return stem.n_samples == lead.n_samples and ((stem.sounding - start) % stem.n_samples < length).sum() >= 4

    def _vary(self, samples: Tensor, source: str, rng: np.random.Generator) -> Tensor:
        options = self.augmentation
        samples = self._retuned(samples, rng)
        if options.studio:
            samples = produce(self._overdubbed(samples, source, rng), source, options.studio, self.sample_rate, rng)
        if options.normalise:
            samples = 0.1 * samples / (samples.std() + 1e-6)
        return samples * rng.uniform(*options.gain)

    def _retuned(self, samples: Tensor, rng: np.random.Generator) -> Tensor:
        """Resampled to `n_samples`, and equalised."""
        options = self.augmentation
        if not options.pitch and not options.equalisation:
            return samples
        spectrum = torch.fft.rfft(samples)[: self.n_samples // 2 + 1]
        spectrum = equalise(spectrum, options.equalisation, rng, nyquist=self.n_samples / 2)
        return torch.fft.irfft(spectrum, self.n_samples)

    def _overdubbed(self, samples: Tensor, source: str, rng: np.random.Generator) -> Tensor:
        """Now and then with a quieter second part, as a backing vocal or a second guitar in one stem."""
        if source not in OVERDUBBED or rng.random() >= self.augmentation.studio:
            return samples
        track, start, length = self._place(source, rng)
        second = self._retuned(track.stems[source].read(start, length), rng)
        return samples + second * (gain_between(OVERDUB_DB, rng) * samples.std() / (second.std() + 1e-6))
