"""Playing a part on an instrument's recorded single notes, or on a kit's hits."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import soxr
from scipy.ndimage import map_coordinates
from scipy.signal import butter, correlate, sosfilt

from corpus.arrangements import HAND_DRUMS, TOMS, Note, Song, performed
from corpus.clones import RATE

LONGEST = 5 * RATE  # samples of a note or a hit
PERIODS = RATE // 2200, RATE // 27  # in samples, of the highest and the lowest pitch
APERIODICITY = 0.15  # A recording with more has no clear pitch.
# The first of these that is found in a file's name gives its piece. Those under the empty name aren't used.
PIECES = {
    "": "choke|edge|bottom|under|click|stick|rim|rs_|sr_|clap|cowbell|_cb|^cb|agogo|tambo|maraca|hh[23]|rest|bell",
    "open": "open|hoh|ho_|swish",
    "hihat": "hat|hh",
    "kick": "kick|bd|bassdrum|kdrum",
    "snare": "snare|^sd|^sn",
    "crash": "cra|cc_|china",
    "ride": "ride|rc_|^rd",
    "tom": r"tom|^tm|^t\d|ft_",
}
HAND_PERCUSSION = "djembe|djundjun|surdo|tom-toms|tenor-drum|cowbell|agogo|shaker|tambourine|cabasa|woodblock"
PIECE_OF_KEY = {35: "kick", 36: "kick", 42: "hihat", 44: "hihat", 46: "open", 49: "crash", 57: "crash"}
PIECE_OF_KEY |= {37: "snare", 38: "snare", 40: "snare", 51: "ride", 59: "ride"}
PIECE_OF_KEY |= dict.fromkeys(TOMS, "tom") | dict.fromkeys(HAND_DRUMS, "hand")
PIECE_DB = {"hihat": -13, "open": -11, "ride": -14, "crash": -6}  # against the drums


def level_of(samples: np.ndarray) -> float:
    """The root mean square of the loudest tenth of a second."""
    energy = np.cumsum(np.square(np.pad(samples, (1, RATE // 10)), dtype=float))
    return float(np.sqrt((energy[RATE // 10 :] - energy[: -RATE // 10]).max() / (RATE // 10)))


def trimmed(samples: np.ndarray) -> np.ndarray:
    """A note or a hit from just before its attack until it has died away, with a fade at its end."""
    first = np.flatnonzero(abs(samples) > 0.05 * abs(samples).max())[0]
    last = np.flatnonzero(abs(samples) > 0.002 * abs(samples).max())[-1]
    kept = samples[max(0, first - RATE // 200) : last + 1][:LONGEST]
    return kept * _ramps(len(kept), RATE // 1000, min(len(kept) // 4 + 1, RATE // 10))


def without_rumble(samples: np.ndarray, lowest_hertz: float) -> np.ndarray:
    """Quiet recordings hold much of it, and a network would learn it as a part of the instrument."""
    return sosfilt(butter(6, 0.75 * lowest_hertz, "highpass", fs=RATE, output="sos"), samples).astype(np.float32)


def key_of(samples: np.ndarray) -> float | None:
    """The pitch as a MIDI key, by YIN (de Cheveigne and Kawahara 2002). File names disagree about the octaves."""
    shortest, longest = PERIODS
    start = min(len(samples) // 4, RATE // 3)
    part = samples[start : start + 4 * longest].astype(float)
    if len(part) < 2 * longest:
        return None
    size, energy = len(part) - longest, np.cumsum(np.square(np.pad(part, (1, 0))))
    differences = (energy[size] + energy[size:] - energy[:-size] - 2 * correlate(part, part[:size], "valid"))[1:]
    lags = np.arange(1, longest + 1)
    normalised = differences * lags / (np.cumsum(differences) + 1e-30)
    is_dip = (normalised[1:-1] < np.minimum(normalised[2:], APERIODICITY)) & (lags[1:-1] >= shortest)
    if not is_dip.any():
        return None
    index = is_dip.argmax() + 1
    before, at, after = differences[index - 1 : index + 2]
    period = lags[index] + np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-30), -1, 1)
    return float(69 + 12 * np.log2(RATE / period / 440))


@dataclass(frozen=True)
class Instrument:
    notes: list[np.ndarray]  # at unit level
    keys: np.ndarray
    velocities: np.ndarray  # from 0 to 1, by how loud each was recorded among the others

    @classmethod
    def of(cls, recordings: Iterable[np.ndarray]) -> Self:
        """From those of the `recordings` that have a clear pitch."""
        pitched = [(note, key) for note in map(trimmed, recordings) if (key := key_of(note))]
        pitched = [(without_rumble(note, min(440 * 2 ** ((key - 69) / 12), 130)), key) for note, key in pitched]
        levels = np.array([level_of(note) for note, _ in pitched])
        notes = [note / np.float32(level) for (note, _), level in zip(pitched, levels, strict=True)]
        return cls(notes, np.array([key for _, key in pitched]), levels.argsort().argsort() / max(1, len(levels)))

    def lowest_key(self, rng: np.random.Generator) -> int:
        """For a melody that the instrument can play."""
        return int(np.quantile(self.keys, rng.uniform(0.05, 0.35)))

    def play(self, song: Song, notes: Iterable[Note], seconds: float, is_held: bool = False) -> np.ndarray:
        """A note that `is_held`, as a sung, bowed or blown one, may slide to its pitch and have vibrato."""
        rng, part = song.rng, np.zeros(int(seconds * RATE), np.float32)
        lengths, (lowest, highest) = np.array([len(note) for note in self.notes]), np.quantile(self.keys, (0.02, 0.98))
        release, tuning = int(rng.uniform(0.04, 0.25) * RATE), rng.normal(0, 0.05)
        vibrato, slide = rng.uniform((-0.15, -0.5), (0.4, 1.5)).clip(0) * is_held  # in semitones
        for start, end, key, velocity in performed(song, notes):
            while key > highest + 4 and key - 12 >= lowest - 4:
                key -= 12
            while key < lowest - 4:
                key += 12
            length = int((end - start) * RATE) + release
            misfit = abs(self.keys - key) + 2 * abs(self.velocities - velocity / 127) + rng.random(len(lengths))
            chosen = (misfit + 6 * (1 - lengths / length).clip(0)).argmin()
            semitones = key + tuning - self.keys[chosen]
            if is_held:
                time = np.arange(length) / RATE
                wobble = vibrato * np.minimum(1, 3 * time) * np.sin(2 * np.pi * rng.uniform(4.5, 6.5) * time)
                speeds = 2 ** ((semitones + wobble + slide * rng.normal(-0.3, 0.7) * np.exp(-time / 0.05)) / 12)
                places = np.cumsum(speeds)
                sound = map_coordinates(self.notes[chosen][: int(places[-1]) + 4], places[None])
            else:
                speed = 2 ** (semitones / 12)
                sound = soxr.resample(self.notes[chosen][: int(length * speed)], RATE * speed, RATE)
            _add(part, sound * _ramps(len(sound), 1, release) * (velocity / 127) ** 1.5, start)
        return part


@dataclass(frozen=True)
class Kit:
    hits: dict[str, list[np.ndarray]]  # for each piece, from the softest to the loudest, at unit level

    @classmethod
    def of(cls, recordings: Mapping[str, np.ndarray]) -> Self:
        """From recordings by their paths. An orchestra's percussion becomes the one piece `hand`."""
        hits = defaultdict(list)
        for path, samples in sorted(recordings.items(), key=lambda item: level_of(item[1])):
            name = path.rsplit("/", 1)[-1].lower()
            piece = next((piece for piece, words in PIECES.items() if re.search(words, name)), "")
            if "/percussion/" in path:
                piece = "hand" if re.search(HAND_PERCUSSION, name) and "phrase" not in name else ""
            if piece:
                hit = trimmed(samples)
                hits[piece].append(hit / np.float32(level_of(hit)))
        return cls(dict(hits))

    def play(self, song: Song, notes: Iterable[Note], seconds: float) -> np.ndarray:
        rng, part = song.rng, np.zeros(int(seconds * RATE), np.float32)
        decibels = {piece: PIECE_DB.get(piece, 0) + rng.normal(0, 3) for piece in self.hits}
        for start, _, key, velocity in performed(song, notes):
            if (piece := PIECE_OF_KEY[key]) in self.hits:
                hits = self.hits[piece]
                place = (key - HAND_DRUMS[0]) / 5 if piece == "hand" else velocity / 127 + rng.normal(0, 0.1)
                hit = hits[int(np.clip(place * len(hits), 0, len(hits) - 1))]
                _add(part, hit * (10 ** (decibels[piece] / 20) * (velocity / 127) ** 2), start)
        return part


def _ramps(length: int, attack: int, release: int) -> np.ndarray:
    position = np.arange(1, length + 1, dtype=np.float32)
    return np.minimum(1, np.minimum(position / attack, position[::-1] / release))


def _add(part: np.ndarray, sound: np.ndarray, seconds: float) -> None:
    place = part[int(seconds * RATE) :][: len(sound)]
    place += sound[: len(place)]
