"""Stems decoded and resampled once, and then read through a memory map."""

import hashlib
import json
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from lightning_posm import files
from lightning_posm.data import corpus
from lightning_posm.progress import track_progress

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BLOCKS_PER_SECOND = 2  # at which silence is judged
SILENCE = 1e-3  # of the power of the stem's loudest block
SILENCE_FLOOR = 1e-8  # of full-scale power: dither and codec noise


@dataclass(frozen=True)
class Stem:
    """A cached mono stem. It holds no audio and no open file, so it costs a loader worker nothing."""

    path: Path
    n_samples: int
    digest: str  # of the original file
    sounding: np.ndarray  # the first sample of each block that isn't silent
    samples_digest: str = ""  # stays the same when the file is only written again

    def read(self, start: int, length: int) -> Tensor:
        """`length` samples from `start`, going round to the beginning if the stem ends."""
        samples = np.memmap(self.path, np.float32, "r")  # mapped for this read only, so pages don't pile up
        if start + length <= self.n_samples:
            return torch.from_numpy(np.array(samples[start : start + length]))
        return torch.from_numpy(np.resize(np.roll(np.asarray(samples), -start), length))


@dataclass(frozen=True)
class CachedTrack:
    name: str
    split: str
    origin: str
    stems: dict[str, Stem]


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lightning-posm"


def lock(folder: Path) -> FileLock:
    """Held while the cache is checked or filled, so that of processes that start together, one does the work."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / "lock")


def cache_tracks(tracks: Sequence[corpus.Track], sample_rate: int, folder: Path) -> list[CachedTrack]:
    """Bring the cache up to date with `tracks`."""
    with lock(folder):
        return [
            CachedTrack(t.name, t.split, t.origin, {name: _stem(t, name, sample_rate, folder) for name in t.stems})
            for t in track_progress(tracks, "Reading the corpus")
        ]


def _stem(track: corpus.Track, source: str, sample_rate: int, folder: Path) -> Stem:
    original = track.stems[source]
    key = hashlib.sha256(os.fsencode(f"{original.resolve()}|{source}|{sample_rate}")).hexdigest()[:32]
    path = folder / f"stems-v{FORMAT_VERSION}" / f"{key}.f32"
    index = path.with_suffix(".json")
    parts = corpus.files_of(original)
    stamp = [value for part in parts for value in (part.stat().st_size, part.stat().st_mtime_ns)]
    try:
        entry = json.loads(index.read_bytes())
        fault = "has changed" if entry["stamp"] != stamp else None
        if not fault and path.stat().st_size != 4 * entry["n_samples"]:
            fault = "is only partly in the cache"
    except (OSError, ValueError, KeyError, TypeError):
        fault = "is only partly in the cache" if path.exists() or index.exists() else "is new"
    if fault:
        log.log(logging.DEBUG if fault == "is new" else logging.WARNING, "%s %s: decoding it.", original, fault)
        samples = corpus.decode(track, source, sample_rate)
        entry = {"stamp": stamp, "n_samples": len(samples), "digest": "".join(map(_digest, parts))}
        entry["sounding"] = _sounding_blocks(samples, sample_rate // BLOCKS_PER_SECOND)
        with files.staged_file(path) as partial:
            samples.numpy().tofile(partial)
    if "samples_digest" not in entry:
        entry["samples_digest"] = _digest(path)
        files.write_text(index, json.dumps(entry))
    sounding = np.array(entry["sounding"], np.int32)
    return Stem(path, entry["n_samples"], entry["digest"], sounding, entry["samples_digest"])


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _sounding_blocks(samples: Tensor, size: int) -> list[int]:
    blocks = torch.nn.functional.pad(samples, (0, -len(samples) % size)).view(-1, size)
    power = blocks.var(-1)
    return ((power > max(SILENCE * float(power.max()), SILENCE_FLOOR)).nonzero()[:, 0] * size).tolist()
