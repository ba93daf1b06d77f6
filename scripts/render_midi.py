"""Composes random band arrangements, and renders each instrument from MIDI notes with General MIDI sound fonts.

    pip install --no-deps tinysoundfont    # its one dependency is for playback
    python scripts/render_midi.py OUT SOUNDFONT.sf2 [SOUNDFONT.sf2 ...]

Writes `OUT/train/<track>/{bass,drums,guitar,piano,other}.wav`. A track's parts share a key, chords and a tempo, so they
overlap as a band's do. Also writes the fonts' drum kits as single hits, `OUT/kits/<kit>/<piece>-<n>.wav`, and
chamber music as a corpus of its own, `OUT/ensemble/train/<track>/{strings,winds}.wav`.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly

from lightning_posm import audio, files
from lightning_posm.progress import track_progress

RATE, OVERSAMPLING = 44100, 2
SECONDS = 24  # of a track
STEPS = 16  # in a bar
MODES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10), (0, 2, 3, 5, 7, 9, 10))

# General MIDI programs, counted from 0. One that is listed twice is drawn twice as often.
PLAYED_BASSES, SYNTH_BASSES = (32, 33, 33, 34, 34, 35, 36, 37), (38, 39)
GUITARS = (24, 25, 25, 26, 27, 27, 28, 29, 29, 30, 30)
PIANOS = (0, 0, 0, 0, 1, 1, 2, 3, 4, 4, 5)
PADS = (16, 17, 18, 19, 20, 21, 44, 48, 49, 50, 51, 61, 62, 88, 89, 90, 95)
LEADS = (11, 12, 22, 40, 41, 42, 56, 57, 60, 64, 65, 66, 67, 68, 71, 73, 80, 81, 84, 105)
# Orchestral programs, by the lowest key of their melodies.
STRINGS = {28: (43,), 36: (42, 42), 48: (41, 42, 48), 55: (40, 41, 49), 64: (40, 40)}
WINDS = {34: (58, 70), 42: (57, 60, 66, 70), 51: (65, 69, 71, 71), 59: (56, 64, 68, 71, 73), 67: (73, 73, 73, 74)}
KITS = (0, 0, 8, 8, 16, 16, 24, 25, 32, 40)
TOMS, HAND_DRUMS = (41, 43, 45, 47, 48, 50), (60, 61, 62, 63, 64)
PIECES = {
    "kick": [(35, 110), (36, 110)],
    "snare": [(38, 115), (38, 80), (40, 110)],
    "hihat": [(42, 100), (42, 65), (44, 90)],
    "open": [(46, 100)],
    "tom": [(key, 110) for key in TOMS],
    "crash": [(49, 110), (57, 110), (55, 100)],
    "ride": [(51, 95), (59, 95), (53, 90)],
}  # keys and velocities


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


class Part(NamedTuple):
    compose: Callable[[Song], Iterator[Note]]
    programs: Sequence[int]
    is_drums: bool = False


PLAYED_BASS, SYNTH_BASS = Part(bass_line, PLAYED_BASSES), Part(bass_line, SYNTH_BASSES)
KIT, HAND_PERCUSSION = Part(kit_groove, KITS, True), Part(hand_groove, (0,), True)
BAND = {
    "bass": [PLAYED_BASS] * 5 + [SYNTH_BASS],
    "drums": [KIT] * 9 + [HAND_PERCUSSION],
    "guitar": [Part(compose, GUITARS) for compose in (strummed, strummed, strummed, arpeggio, melody)],
    "piano": [Part(two_hands, PIANOS)],
    "other": [Part(lambda song: strummed(song, 0, 0.3), PADS), Part(melody, LEADS)],
}
ENSEMBLE = {
    source: [Part(partial(sustained_line, lowest=key), programs) for key, programs in ranges.items()]
    for source, ranges in (("strings", STRINGS), ("winds", WINDS))
}


def load_synths(soundfonts: Sequence[Path]) -> list[tuple[Any, int]]:
    """A synthesiser for each sound font, with the font's number in it."""
    from tinysoundfont import Synth

    synths = [Synth(-12, RATE * OVERSAMPLING) for _ in soundfonts]
    return [(synth, synth.sfload(str(path))) for synth, path in zip(synths, soundfonts, strict=True)]


def render(song: Song, part: Part, synths: Sequence[tuple[Any, int]], seconds: float) -> torch.Tensor:
    """One part, mono at `RATE`, played a little unevenly and a little out of tune."""
    rng, rate = song.rng, RATE * OVERSAMPLING
    synth, font = synths[int(rng.integers(len(synths)))]
    synth.program_select(0, font, 128 * part.is_drums, int(rng.choice(part.programs)), part.is_drums)
    synth.set_tuning(0, rng.uniform(-2, 2) if part.is_drums else rng.normal(0, 0.05))
    events, force = [], rng.uniform(0.75, 1.15)
    for note in part.compose(song):
        start = (note.step + song.swing * (int(note.step) % 4 == 2) * 2) * song.step_seconds + rng.uniform(0, 0.02)
        velocity = int(np.clip(force * note.velocity + rng.normal(0, 8), 20, 127))
        events += [(start, int(note.key), velocity), (start + note.length * song.step_seconds - 0.02, int(note.key), 0)]
    samples, done = np.zeros((int(seconds * rate), 2), np.float32), 0
    for time, key, velocity in [*sorted(events), (seconds, 0, 0)]:
        if (until := min(int(time * rate), len(samples))) > done:
            samples[done:until] = np.frombuffer(synth.generate_simple(until - done), np.float32).reshape(-1, 2)
            done = until
        synth.noteon(0, key, velocity) if velocity else synth.noteoff(0, key)
    synth.sounds_off()
    synth.generate_simple(rate)  # lets the last notes die
    mono = resample_poly(samples.mean(1), 1, OVERSAMPLING)
    return torch.from_numpy(0.05 * mono / mono.std()).float()


def write_kit(synth: Any, font: int, program: int, folder: Path) -> None:
    synth.program_select(0, font, 128, program, True)
    synth.set_tuning(0, 0)
    for piece, notes in PIECES.items():
        for number, (key, velocity) in enumerate(notes, 1):
            synth.noteon(0, key, velocity)
            samples = np.frombuffer(synth.generate_simple(3 * RATE * OVERSAMPLING), np.float32).reshape(-1, 2)
            hit = resample_poly(samples.mean(1), 1, OVERSAMPLING)
            end = np.flatnonzero(abs(hit) >= 3e-4 * abs(hit).max())[-1]
            audio.write_wav(folder / f"{piece}-{number}.wav", torch.from_numpy(hit[: end + RATE // 10]), RATE)
            synth.sounds_off()
            synth.generate_simple(RATE)


def write_tracks(players: dict[str, list[Part]], seeds: range, synths: Sequence[tuple[Any, int]], out: Path) -> None:
    for seed in track_progress(seeds, "Rendering"):
        if not (folder := out / f"Rendered - {seed:03d}").exists():
            song = Song.draw(np.random.default_rng(seed), SECONDS)
            with files.staged(folder) as stage:
                for source, parts in players.items():
                    part = parts[song.rng.integers(len(parts))]
                    audio.write_wav(stage / f"{source}.wav", render(song, part, synths, SECONDS), RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("soundfonts", type=Path, nargs="+")
    options = parser.parse_args()
    synths = load_synths(options.soundfonts)
    for path, (synth, font) in zip(options.soundfonts, synths, strict=True):
        for program in sorted(set(KITS)):
            if not (folder := options.out / "kits" / f"{path.stem}-{program}").exists():
                with files.staged(folder) as stage:
                    write_kit(synth, font, program, stage)
    write_tracks(BAND, range(140), synths, options.out / "train")
    write_tracks(ENSEMBLE, range(200, 245), synths, options.out / "ensemble" / "train")


if __name__ == "__main__":
    main()
