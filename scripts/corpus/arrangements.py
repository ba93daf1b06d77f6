"""Random songs, and the notes of each player's part in them. Keys and drums have their General MIDI numbers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

STEPS = 16  # in a bar
MODES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10), (0, 2, 3, 5, 7, 9, 10))
TOMS, HAND_DRUMS = (41, 43, 45, 47, 48, 50), (60, 61, 62, 63, 64)


class Note(NamedTuple):
    step: float
    length: float  # in steps
    key: int
    velocity: float


@dataclass(frozen=True)
class Song:
    rng: np.random.Generator
    step_seconds: float
    swing: float
    scale: list[int]  # MIDI keys
    chords: list[int]  # for each bar, the root's degree

    @classmethod
    def draw(cls, rng: np.random.Generator, seconds: float) -> "Song":
        step_seconds, tonic, mode = 15 / rng.uniform(65, 170), int(rng.integers(12)), rng.choice(MODES)
        progression = np.repeat(
            rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 6], rng.choice([2, 4, 4, 8])), rng.choice([1, 2])
        )
        chords = np.resize(progression, int(seconds / step_seconds / STEPS) + 1).tolist()
        scale = [tonic + 12 * octave + int(degree) for octave in range(10) for degree in mode]
        return cls(rng, step_seconds, rng.choice([0, 0, 0, 0.3]), scale, chords)

    def bars(self) -> Iterator[tuple[int, int]]:
        """Each bar's first step and chord."""
        return ((STEPS * bar, chord) for bar, chord in enumerate(self.chords))

    def keys(self, chord: int, degrees: Sequence[int], lowest: int) -> list[int]:
        """Scale degrees above the chord's root, which is the first one from `lowest` up."""
        root = next(index for index in range(chord, len(self.scale), 7) if self.scale[index] >= lowest)
        return [self.scale[root + degree] for degree in degrees]

    def rhythm(self, density: float) -> list[tuple[int, int]]:
        """A bar's steps that are played, each with the distance to the next. Strong beats are likelier."""
        chances = density * np.tile([2, 0.2, 1.2, 0.3], STEPS // 4)
        steps = [0, *(step for step in range(1, STEPS) if self.rng.random() < chances[step]), STEPS]
        return list(zip(steps, np.diff(steps).tolist(), strict=False))


def bass_line(song: Song) -> Iterator[Note]:
    rng = song.rng
    rhythm, held, lowest = song.rhythm(rng.uniform(0.2, 0.9)), rng.uniform(0.6, 1), int(rng.integers(27, 36))
    degrees = rng.choice([0, 2, 4, 5, 7], len(rhythm)) * (rng.random(len(rhythm)) < rng.uniform(0, 0.8))
    for start, chord in song.bars():
        for (step, length), key in zip(rhythm, song.keys(chord, degrees, lowest), strict=True):
            yield Note(start + step, held * length, key, 95)


def strummed(song: Song, spread: float = 0.08, density: float = 0.9) -> Iterator[Note]:
    """Chords, whose notes follow each other by `spread` steps."""
    rng = song.rng
    voicings = ((0, 4, 7), (0, 4, 7, 9, 11, 14), (0, 2, 4, 7), (0, 4, 6, 9), (2, 4, 7, 9), (0, 7, 9, 11))
    voicing, lowest = voicings[rng.integers(len(voicings))], int(rng.integers(38, 56))
    rhythm, held = song.rhythm(rng.uniform(0.1, 1) * density), min(1, rng.uniform(0.4, 1.6))
    for start, chord in song.bars():
        for step, length in rhythm:
            for string, key in enumerate(song.keys(chord, voicing, lowest)[:: -1 if step % 4 else 1]):
                yield Note(start + step + spread * string, held * length, key, 70 if step % 4 else 90)


def arpeggio(song: Song) -> Iterator[Note]:
    rng = song.rng
    every, lowest = int(rng.choice([1, 2, 2, 4])), int(rng.integers(40, 60))
    pattern = [0, *rng.choice([2, 4, 7, 9, 11], STEPS // every - 1)]
    for start, chord in song.bars():
        for index, key in enumerate(song.keys(chord, pattern, lowest)):
            yield Note(start + every * index, 2 * every, key, 80)


def melody(song: Song) -> Iterator[Note]:
    rng = song.rng
    density, lowest, degree = rng.uniform(0.2, 1), int(rng.integers(50, 66)), 4
    for start, _ in song.bars():
        for step, length in song.rhythm(density):
            degree = int(np.clip(degree + rng.integers(-2, 3), 0, 10))
            if rng.random() < 0.85:
                yield Note(start + step, 0.95 * length, song.keys(0, [degree], lowest)[0], 90)


def sustained_line(song: Song, lowest: int) -> Iterator[Note]:
    """A bowed or blown melody, with long notes and some leaps."""
    rng = song.rng
    density, degree, held = rng.uniform(0.1, 0.6), 4, min(1, rng.uniform(0.8, 1.2))
    for start, _ in song.bars():
        for step, length in song.rhythm(density):
            degree = int(np.clip(degree + rng.choice([-4, -2, -1, -1, 0, 1, 1, 2, 4]), 0, 12))
            key = next(index for index, key in enumerate(song.scale) if key >= lowest) + degree
            if rng.random() < 0.92:
                yield Note(start + step, held * length, song.scale[key], 85)


def two_hands(song: Song) -> Iterator[Note]:
    yield from arpeggio(song) if song.rng.random() < 0.3 else strummed(song, spread=0.01, density=0.6)
    yield from melody(song) if song.rng.random() < 0.6 else ()
    for start, chord in song.bars() if song.rng.random() < 0.5 else ():
        yield Note(start, STEPS, song.keys(chord, [0], 36)[0], 75)


def kit_groove(song: Song) -> Iterator[Note]:
    rng = song.rng
    kick, snare, cymbal = rng.choice([35, 36]), rng.choice([37, 38, 38, 40, 40]), rng.choice([42, 42, 44, 46, 51, 59])
    kicks, every, busy = song.rhythm(rng.uniform(0.1, 0.5)), int(rng.choice([1, 2, 2, 4])), rng.uniform(0, 0.5)
    for start, _ in song.bars():
        yield from (Note(start + step, 4, kick, 105) for step, _ in kicks)
        yield from (Note(start + step, 4, snare, 105) for step in (4, 12))
        yield from (Note(start + step, 4, snare, 45) for step in range(STEPS) if rng.random() < busy / 4)
        yield from (Note(start + step, 4, cymbal, 60 if step % 4 else 85) for step in range(0, STEPS, every))
        if rng.random() < busy:  # a fill, and a crash after it
            yield from (Note(start + step, 4, rng.choice(TOMS), 100) for step in range(rng.integers(8, 14), STEPS))
            yield Note(start + STEPS, STEPS, rng.choice([49, 57]), 100)


def hand_groove(song: Song) -> Iterator[Note]:
    """Congas and bongos."""
    rhythm = song.rhythm(song.rng.uniform(0.7, 2))
    drums = song.rng.choice(HAND_DRUMS, len(rhythm))
    for start, _ in song.bars():
        for (step, _), drum in zip(rhythm, drums, strict=True):
            yield Note(start + step, 4, drum if song.rng.random() < 0.8 else song.rng.choice(HAND_DRUMS), 90)


def performed(song: Song, notes: Iterable[Note]) -> Iterator[tuple[float, float, int, int]]:
    """Each note's start and end in seconds, key and velocity, as somebody plays it who is a little uneven."""
    rng = song.rng
    force = rng.uniform(0.75, 1.15)
    for note in notes:
        start = (note.step + song.swing * (int(note.step) % 4 == 2) * 2) * song.step_seconds + rng.uniform(0, 0.02)
        velocity = int(np.clip(force * note.velocity + rng.normal(0, 8), 20, 127))
        yield start, start + note.length * song.step_seconds - 0.02, int(note.key), velocity
