"""Lay out MoisesDB or Slakh2100 as stem folders, for `--data.root`.

    python examples/stem_folders.py CORPUS OUT

Both have several files for an instrument. They are added up, in mono, into OUT/<split>/<track>/<source>.flac. Slakh
keeps its splits. MoisesDB has none, so every tenth song validates, and every tenth tests.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
import yaml

RATE = 44100
SOURCES = {name: name for name in ("vocals", "bass", "drums", "guitar", "piano", "strings")}  # Any other is `other`.
SOURCES |= {"percussion": "drums", "bowed_strings": "strings"} | dict.fromkeys(
    ("wind", "brass", "reed", "pipe"), "winds"
)

Song = tuple[str, str, list[tuple[str, Path]]]  # its split, its name, and each file with its instrument


def moisesdb(root: Path) -> Iterator[Song]:
    for number, path in enumerate(sorted(root.glob("**/data.json"))):
        files = [
            (stem["stemName"], path.parent / stem["stemName"] / f"{track['id']}.{track['extension']}")
            for stem in json.loads(path.read_bytes())["stems"]
            for track in stem["tracks"]
        ]
        yield {1: "valid", 2: "test"}.get(number % 10, "train"), path.parent.name, files


def slakh(root: Path) -> Iterator[Song]:
    for split in ("train", "validation", "test"):
        for path in sorted(root.glob(f"{split}/*/metadata.yaml")):
            stems = yaml.safe_load(path.read_bytes())["stems"]
            files = [(stems[file.stem]["inst_class"].lower(), file) for file in path.parent.glob("stems/S*.*")]
            yield split, path.parent.name, files


corpus, out = map(Path, sys.argv[1:3])
for split, name, files in (*moisesdb(corpus), *slakh(corpus)):
    parts = defaultdict(list)
    for instrument, file in files:
        samples, rate = soundfile.read(file, always_2d=True)
        parts[SOURCES.get(instrument, "other")].append(soxr.resample(samples.mean(1), rate, RATE))
    length = max(len(part) for own in parts.values() for part in own)
    stems = {
        source: np.sum([np.pad(each, (0, length - len(each))) for each in own], 0) for source, own in parts.items()
    }
    peak = max(1, *(abs(stem).max() for stem in stems.values()))
    (out / split / name).mkdir(parents=True)
    for source, stem in stems.items():
        soundfile.write(out / split / name / f"{source}.flac", stem / peak, RATE, "PCM_24")
