"""Composes random band arrangements, and renders each instrument from MIDI notes with General MIDI sound fonts.

    pip install --no-deps tinysoundfont    # its one dependency is for playback
    python scripts/render_midi.py OUT SOUNDFONT.sf2 [SOUNDFONT.sf2 ...]

Writes `OUT/train/<track>/{bass,drums,guitar,piano,other}.wav`. A track's parts share a key, chords and a tempo, so they
overlap as a band's do. Also writes the fonts' drum kits as single hits, `OUT/kits/<kit>/<piece>-<n>.wav`, and
chamber music as a corpus of its own, `OUT/ensemble/train/<track>/{strings,winds}.wav`.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from corpus.arrangements import (
    TOMS,
    Note,
    Song,
    arpeggio,
    bass_line,
    hand_groove,
    kit_groove,
    melody,
    performed,
    strummed,
    sustained_line,
    two_hands,
)
from scipy.signal import resample_poly

from lightning_posm import audio, files
from lightning_posm.progress import track_progress

RATE, OVERSAMPLING = 44100, 2
SECONDS = 24  # of a track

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
PIECES = {
    "kick": [(35, 110), (36, 110)],
    "snare": [(38, 115), (38, 80), (40, 110)],
    "hihat": [(42, 100), (42, 65), (44, 90)],
    "open": [(46, 100)],
    "tom": [(key, 110) for key in TOMS],
    "crash": [(49, 110), (57, 110), (55, 100)],
    "ride": [(51, 95), (59, 95), (53, 90)],
}  # keys and velocities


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
    events = []
    for start, end, key, velocity in performed(song, part.compose(song)):
        events += [(start, key, velocity), (end, key, 0)]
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
