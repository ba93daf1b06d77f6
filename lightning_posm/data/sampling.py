"""Drawing and augmenting stretches of training stems."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm.bss.tensors import upload
from lightning_posm.data import effects
from lightning_posm.data.cache import CachedTrack
from lightning_posm.errors import require

REDRAWS = 8  # A second player of one instrument is drawn at most this often, to get another track.
SHARES = ("reverb", "interferers", "balance", "same_track", "studio")
OVERDUBBED, OVERDUB_DB = ("vocals", "guitar", "other"), (-16, 0)
AMPLIFIED = ("guitar", "other")
N_PITCHES = 32  # The excerpts of one pitch share an FFT.
LEAST_BLOCKS = 4  # A stem plays along with another if it sounds in so many of their stretch's half seconds.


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


@dataclass(frozen=True)
class Excerpts:
    """Stretches of a `StemSampler`'s stems. Each array has an entry for every stretch."""

    stems: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray  # which are resampled to the length of an example
    overdubbed: np.ndarray  # The last stretches are second parts, which are added to these.


class StemSampler:
    """Chooses excerpts of `tracks` on the host, and varies them on any device. Both depend on the generator alone."""

    def __init__(
        self, tracks: Sequence[CachedTrack], n_samples: int, augmentation: Augmentation, sample_rate: int = 8000
    ) -> None:
        self.tracks, self.n_samples, self.augmentation, self.sample_rate = tracks, n_samples, augmentation, sample_rate
        found = sorted((name, n) for n, t in enumerate(tracks) for name, stem in t.stems.items() if len(stem.sounding))
        self.sources = sorted({name for name, _ in found})
        self.stems = [tracks[n].stems[name] for name, n in found]
        self.source_of = np.array([self.sources.index(name) for name, _ in found], int)
        self.track_of = np.array([n for _, n in found], int)
        self.stem_of = np.full((len(tracks), len(self.sources)), -1)
        self.stem_of[self.track_of, self.source_of] = np.arange(len(found))

        # The sounding blocks of all stems are in one rising list, as if the stems followed each other.
        self.sizes = np.array([stem.n_samples for stem in self.stems], int)
        self.offsets = np.cumsum([0, *self.sizes])
        blocks = [stem.sounding + offset for stem, offset in zip(self.stems, self.offsets, strict=False)]
        self.sounding = np.concatenate([np.zeros(0, int), *blocks])
        self.first_blocks = np.cumsum([0, *map(len, blocks)])
        self.cumulative_chances = self._cumulative_chances()
        semitones = np.linspace(-augmentation.pitch, augmentation.pitch, N_PITCHES)
        self.lengths = np.array([next_fast_len(round(n_samples * 2 ** (each / 12))) for each in semitones])
        self.lengths = self.lengths if augmentation.pitch else np.array([n_samples])
        self.longest = int(self.lengths.max())

    def draw(self, line_ups: np.ndarray, rng: np.random.Generator) -> Excerpts:
        """An excerpt for each player of `line_ups` (mixtures, players), which index `sources`, or are -1 for nobody.

        Two players of one instrument get different tracks.
        """
        plays, sources = line_ups >= 0, line_ups.clip(0)
        places = self._places(sources, rng)
        if self.augmentation.same_track:
            places = self._with_the_lead(places, line_ups, rng)
        for _ in range(REDRAWS):
            is_repeated = plays & _is_repeated(np.where(plays, places[0], -1))
            if is_repeated.any():
                places[:, is_repeated] = self._places(sources[is_repeated], rng)
            else:
                break
        may_overdub = np.array([name in OVERDUBBED for name in self.sources])[sources[plays]]
        overdubbed = np.flatnonzero(may_overdub & (rng.random(len(may_overdub)) < self.augmentation.studio))
        stems, starts, lengths = np.hstack([places[:, plays], self._places(sources[plays][overdubbed], rng)])
        return Excerpts(stems, starts, lengths, overdubbed)

    def cut(self, excerpts: Excerpts) -> Tensor:
        """(excerpts, samples) from the cache on disk."""
        rows = torch.empty(len(excerpts.stems), self.longest)
        for row, stem, start in zip(rows, excerpts.stems, excerpts.starts.tolist(), strict=True):
            row.copy_(self.stems[stem].read(start, self.longest))
        return rows

    def vary(self, rows: Tensor, excerpts: Excerpts, rng: np.random.Generator) -> Tensor:
        """What was cut for `excerpts` as (players, samples), each with its own pitch, tone and gain."""
        options, n_players = self.augmentation, len(rows) - len(excerpts.overdubbed)
        if options.pitch or options.equalisation:
            spectra = effects.retuned_spectra(rows, excerpts.lengths, self.n_samples)
            spectra *= effects.equaliser(options.equalisation, (len(rows),), spectra, rng)
            rows = torch.fft.irfft(spectra, self.n_samples)
        if n_players < len(rows):
            index, seconds = upload(excerpts.overdubbed, rows), effects.at_unit_level(rows[n_players:])
            gains = upload(effects.gain_between(OVERDUB_DB, rng, len(seconds), 1), rows)
            rows = rows[:n_players].index_add(0, index, seconds * (gains * effects.rms(rows[index])))
        if options.studio:
            is_amplified = np.array([name in AMPLIFIED for name in self.sources])[self.source_of[excerpts.stems]]
            rows = effects.produce(rows, is_amplified[:n_players], options.studio, self.sample_rate, rng)
        gains = upload(rng.uniform(*options.gain, (n_players, 1)), rows)
        return rows.mul_(0.1 * gains / (effects.rms(rows) + 1e-6) if options.normalise else gains)

    def _cumulative_chances(self) -> np.ndarray:
        """The stems' cumulative chances. Those of source n share the stretch from n to n + 1."""
        power = 1 - self.augmentation.balance
        weights = (np.diff(self.first_blocks) if self.augmentation.skip_silence else self.sizes) ** float(power)
        origins = np.unique([self.tracks[n].origin for n in self.track_of], return_inverse=True)[1]
        groups = origins * len(self.sources) + self.source_of
        weights *= np.bincount(groups, weights)[groups] ** (power - 1)
        return np.cumsum(weights / np.bincount(self.source_of, weights)[self.source_of])

    def _places(self, sources: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each of `sources` a stem, a first sample and a length, on a new first axis."""
        of_stem, of_start, of_lead_in, of_length = rng.uniform(1e-9, 1 - 1e-9, (4, *sources.shape))
        stems = np.searchsorted(self.cumulative_chances, sources + of_stem)
        lengths = self.lengths[(of_length * len(self.lengths)).astype(int)]
        if not self.augmentation.skip_silence:
            return np.stack([stems, (of_start * self.sizes[stems]).astype(int), lengths])
        first, end = self.first_blocks[stems], self.first_blocks[stems + 1]
        block = self.sounding[first + (of_start * (end - first)).astype(int)] - self.offsets[stems]
        return np.stack([stems, (block - (of_lead_in * lengths / 4).astype(int)) % self.sizes[stems], lengths])

    def _with_the_lead(self, places: np.ndarray, line_ups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """In some mixtures, the players join one of them at the same moment of its track, if they sound there."""
        leads = (rng.random(line_ups.shape) * (line_ups >= 0)).argmax(1)
        lead, start, length = places[:, np.arange(len(line_ups)), leads, None]
        stems = self.stem_of[self.track_of[lead], line_ups]
        first, size = self.offsets[stems], self.sizes[stems]
        marks = [start, np.minimum(start + length, size), 0, (start + length - size).clip(0, size)]
        before = [np.searchsorted(self.sounding, first + mark) for mark in marks]
        n_blocks = before[1] - before[0] + before[3] - before[2]  # A stem that ends starts again.
        plays_along = (stems >= 0) & (stems != lead) & (size == self.sizes[lead]) & (n_blocks >= LEAST_BLOCKS)
        joins = plays_along & ~_is_repeated(line_ups) & (rng.random(lead.shape) < self.augmentation.same_track)
        return np.where(joins, np.stack(np.broadcast_arrays(stems, start, length)), places)


class ResidentCorpus:
    """A sampler's stems in one tensor on a device. Each is followed by its own start, so any excerpt is one slice."""

    def __init__(self, sampler: StemSampler, device: torch.device) -> None:
        self.longest = sampler.longest
        self.offsets = np.cumsum([0, *(sampler.sizes + self.longest)])
        self.samples = torch.empty(self.offsets[-1], device=device)
        for stem, part in zip(sampler.stems, self.samples.split(np.diff(self.offsets).tolist()), strict=True):
            part.copy_(stem.read(0, len(part)))

    @staticmethod
    def n_bytes(sampler: StemSampler) -> int:
        return 4 * int((sampler.sizes + sampler.longest).sum())

    def cut(self, excerpts: Excerpts) -> Tensor:
        starts = upload(self.offsets[excerpts.stems] + excerpts.starts, self.samples)
        return self.samples.unfold(0, self.longest, 1)[starts]


def _is_repeated(values: np.ndarray) -> np.ndarray:
    """Whether each entry of (rows, columns) equals an earlier one of its row."""
    columns = np.arange(values.shape[1])
    return ((values[:, :, None] == values[:, None]) & (columns[:, None] > columns)).any(2)
