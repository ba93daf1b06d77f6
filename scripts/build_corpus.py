"""Builds the larger training corpus from a list of public recordings and a folder of their clones.

    python scripts/build_corpus.py DATA/more-audio.csv CLONES OUT

CLONES has a git clone `owner+name` of each repository in the list, and each Debian package unpacked by `dpkg-deb -x`
into a folder of its name. Played and sung recordings become one track for each performer. Single notes and hits are
sequenced into songs. OUT gets:

    music/{train,valid}    vocals, bass, drums, guitar, piano, strings and winds
    speech/train
    kits/                  single hits of the training kits
    rooms/
"""

import argparse
import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from corpus import arrangements, clones
from corpus.arrangements import Song
from corpus.clones import RATE, Entry
from corpus.sampler import Instrument, Kit, level_of, without_rumble

from lightning_posm.errors import require
from lightning_posm.progress import track_progress

# These performers, instruments and kits are for validation. RAVDESS has the same actors in its songs and its speech.
HELD_OUT = re.compile(r"actor_2[34]|- (amy|leon|idil|guelen|drummer_3)$|SamsSonor|swagbass|emilyguitar")
SECONDS, N_BANDS, N_ENSEMBLES = 24, 180, 130  # the length of a sequenced song, and how many there are
SUNG_SHARE, HAND_PERCUSSION_SHARE = 0.4, 0.06  # of the bands
LEAST_NOTES = 20  # An instrument with fewer pitched notes, such as a growling voice, is used as it was recorded.
HITS_OF_A_PIECE = 6
NARROW_HERTZ = 12000  # Singers whose recordings end below this are marked, so that a full-band run can leave them out.
WALLS = ("000", "050", "100")  # of the one room's eight settings, which would outnumber all other measured rooms
LONGEST_PAUSE = RATE // 2
LOWEST_HERTZ = {"vocals": 85, "speech": 75, "strings": 65, "winds": 65}  # of what was played, sung or spoken

Stems = dict[str, np.ndarray]


class Corpus:
    """Collects what the list names, and writes it under `out`."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self.origins: dict[str, list[tuple[str, str]]] = defaultdict(list)  # by folder
        self.players: dict[str, list[Any]] = defaultdict(list)  # by source, its `Instrument`s or `Kit`s
        self.held_out: dict[str, list[Any]] = defaultdict(list)  # the same, and recordings

    def add(self, entry: Entry, performer: str, recordings: Mapping[str, np.ndarray]) -> None:
        source, _, kind = entry.instrument.partition("-")
        is_held_out = bool(HELD_OUT.search(performer))
        players = (self.held_out if is_held_out else self.players)[source]
        if source in LOWEST_HERTZ and not kind:
            recordings = {path: without_rumble(each, LOWEST_HERTZ[source]) for path, each in recordings.items()}
        if kind == "hits":
            players.append(kit := Kit.of(recordings))
            if not is_held_out and "kick" in kit.hits:
                self._write_kit(kit, performer)
        elif kind == "notes" and len((instrument := Instrument.of(recordings.values())).notes) >= LEAST_NOTES:
            players.append(instrument)
        elif is_held_out:
            players.append(in_a_row(recordings.values()))
        else:
            is_narrow = source == "vocals" and entry.top_hertz <= NARROW_HERTZ
            name = f"{performer} - {entry.instrument}" + " (narrow band)" * is_narrow
            corpus = "speech" if source == "speech" else "music"
            self._write_track(corpus, "train", name, entry.name, {source: in_a_row(recordings.values())})

    def add_room(self, responses: Iterable[tuple[str, np.ndarray]]) -> None:
        for path, samples in responses:
            walls, place = re.findall(r"Absorptive_(\w+?)_(S[^_]+)_", path)[0]
            if walls in WALLS and not place.startswith("SBG"):
                _write(self.out / "rooms" / f"r3vival-{walls}" / f"{place}.flac", samples)

    def finish(self) -> None:
        for seed in track_progress(range(N_BANDS + N_ENSEMBLES), "Sequencing"):
            song = Song.draw(np.random.default_rng([1, seed]), SECONDS)
            sources = ["bass", "drums", "guitar", "piano"] + ["vocals"] * (song.rng.random() < SUNG_SHARE)
            sources = sources if seed < N_BANDS else ["strings", "winds"] + ["piano"] * (seed % 2)
            stems = {source: part_of(source, self.players[source], song) for source in sources}
            self._write_track("music", "train", f"Sequenced - {seed:03d}", "sequenced", stems)
        for seed, singer in enumerate(self.held_out["vocals"]):
            song = Song.draw(np.random.default_rng([2, seed]), SECONDS)
            stems = {source: part_of(source, self.held_out[source], song) for source in ("bass", "drums", "guitar")}
            stems["vocals"], stems["other"] = part_of("vocals", [singer], song), stems.pop("guitar")
            self._write_track("music", "valid", f"Held out - {seed}", "held out", stems)
        for corpus, rows in self.origins.items():
            with (self.out / corpus / "tracks.csv").open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows([("track", "origin"), *rows])

    def _write_track(self, corpus: str, split: str, name: str, origin: str, stems: Stems) -> None:
        self.origins[corpus].append((name, origin))
        for source, samples in stems.items():
            _write(self.out / corpus / split / name / f"{source}.flac", samples * (0.04 / samples.std()))

    def _write_kit(self, kit: Kit, name: str) -> None:
        for piece, hits in kit.hits.items():
            louder = np.unique(np.linspace(len(hits) // 3, len(hits) - 1, HITS_OF_A_PIECE).astype(int))
            for number, index in enumerate(louder, 1):
                _write(self.out / "kits" / name / f"{piece}-{number}.flac", 0.05 * hits[index])


def in_a_row(recordings: Iterable[np.ndarray]) -> np.ndarray:
    """One performer's recordings at like levels, one after the other, with long silences at their ends cut."""
    parts = []
    for samples in recordings:
        first, last = np.flatnonzero(abs(samples) > 0.03 * abs(samples).max())[[0, -1]]
        part = samples[max(0, first - LONGEST_PAUSE // 2) : last + LONGEST_PAUSE // 2]
        fades = np.minimum(1, np.bartlett(len(part)) * len(part) / (RATE // 50))
        parts.append((part * fades / level_of(part)).astype(np.float32))
    return np.concatenate(parts)


def part_of(source: str, players: list[Any], song: Song) -> np.ndarray:
    """The part of one of the `players` in a `song`. A recording plays on regardless, from a random moment."""
    rng = song.rng
    if source == "drums" and any(is_hand := [isinstance(each, Kit) and "hand" in each.hits for each in players]):
        wanted = rng.random() < HAND_PERCUSSION_SHARE
        players = [each for each, by_hand in zip(players, is_hand, strict=True) if by_hand == wanted]
    player = players[rng.integers(len(players))]
    if isinstance(player, np.ndarray):
        return np.resize(np.roll(player, rng.integers(len(player))), SECONDS * RATE)
    if isinstance(player, Kit):
        groove = arrangements.hand_groove if "hand" in player.hits else arrangements.kit_groove
        return player.play(song, groove(song), SECONDS)
    guitar = [arrangements.strummed] * 3 + [arrangements.arpeggio, arrangements.melody]
    plucked = {"bass": arrangements.bass_line, "piano": arrangements.two_hands, "guitar": guitar[rng.integers(5)]}
    if source in plucked:
        return player.play(song, plucked[source](song), SECONDS)
    return player.play(song, arrangements.sustained_line(song, player.lowest_key(rng)), SECONDS, is_held=True)


def _write(path: Path, samples: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples / max(1, abs(samples).max()), RATE, "PCM_24")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("list", type=Path)
    parser.add_argument("clones", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    entries = clones.read_list(options.list)
    folders = dict.fromkeys(clones.folder_of(entry, options.clones) for entry in entries)
    missing = [folder.name for folder in folders if not folder.is_dir()]
    require(not missing, f"{options.clones} lacks {', '.join(missing)}. Clone or unpack them there.")
    require(not options.out.exists(), f"{options.out} exists already. Remove it, or give another folder.")
    corpus = Corpus(options.out)
    for entry in track_progress(entries, "Reading"):
        if entry.instrument == "room":
            corpus.add_room(clones.recordings(entry, options.clones))
        else:
            for performer, recordings in clones.by_performer(entry, options.clones).items():
                corpus.add(entry, performer, recordings)
    corpus.finish()


if __name__ == "__main__":
    main()
