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

from lightning_posm import audio, files
from lightning_posm.data import corpus
from lightning_posm.data.in_place import BLOCKS_PER_SECOND, FileStem, checked_headers
from lightning_posm.names import kind
from lightning_posm.progress import track_progress

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FIXED = "the list of mixtures"
SILENCE = 1e-3  # of the power of the stem's loudest block
SILENCE_FLOOR = 1e-8  # of full-scale power: dither and codec noise


@dataclass(frozen=True, eq=False)
class Stem:
    """A cached stem. It holds no audio and no open file, so it costs a loader worker nothing."""

    path: Path
    n_samples: int
    digest: str  # of the original file
    sounding: np.ndarray  # the first sample of each block that isn't silent
    samples_digest: str = ""  # stays the same when the file is only written again
    sample_rate: int = 8000
    n_channels: int | None = None  # of a stem that keeps its channels
    is_mixed_down: bool = False  # whether the original has channels that this stem lacks

    def read(self, start: int, length: int) -> Tensor:
        """`length` samples from `start`, as (samples) or (channels, samples). A mono stem that ends starts again."""
        samples = np.memmap(self.path, np.float32, "r")  # mapped for this read only, so pages don't pile up
        if self.n_channels:
            return torch.from_numpy(np.array(samples.reshape(self.n_channels, -1)[:, start : start + length]))
        if start + length <= self.n_samples:
            return torch.from_numpy(np.array(samples[start : start + length]))
        return torch.from_numpy(np.resize(np.concatenate([samples[start:], samples[: min(start, length)]]), length))


AnyStem = Stem | FileStem


@dataclass(frozen=True)
class CachedTrack:
    name: str
    split: str
    origin: str
    stems: dict[str, AnyStem]
    mixture: AnyStem | None = None  # of a recording, if that may hold more than its stems
    noises: tuple[AnyStem, ...] = ()  # without a mixture, they are added to its stems


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lightning-posm"


def lock(folder: Path) -> FileLock:
    """Held while the cache is checked or filled, so that of processes that start together, one does the work."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / "lock")


def cache_tracks(
    tracks: Sequence[corpus.Track], sample_rate: int, folder: Path, mono: bool = True
) -> list[CachedTrack]:
    """Bring the cache up to date with `tracks`. Fixed mixtures come last, and are read where they lie."""
    faults: list[str] = []
    with lock(folder):
        cached = [
            CachedTrack(
                t.name, t.split, t.origin, {name: _stem(t, name, sample_rate, folder, mono, faults) for name in t.stems}
            )
            for t in track_progress([track for track in tracks if not track.row], "Reading the corpus")
        ]
    if faults:
        log.warning("Decoded %d stem(s) again: %s.", len(faults), "; ".join(faults[:3]))
    return cached + fixed_tracks([track for track in tracks if track.row], sample_rate, folder, mono)


def fixed_tracks(
    tracks: Sequence[corpus.Track], sample_rate: int | None, folder: Path, mono: bool
) -> list[CachedTrack]:
    """Fixed mixtures, at their own rates unless `sample_rate` is given. In `mono`, each training source is a track."""
    rows, found = [track.row for track in tracks if track.row], []
    with lock(folder):
        headers = checked_headers(rows, folder) if rows else {}
    for track, row in zip(tracks, rows, strict=True):
        header = headers[row.mixture]
        form = sample_rate or header.sample_rate, None if mono else header.n_channels
        stems: dict[str, AnyStem] = {
            name: FileStem(paths, headers[paths[0]], *form) for name, paths in row.sources.items()
        }
        if mono and track.split == "train":
            found += [CachedTrack(track.name, "train", "", {kind(name): stem}) for name, stem in stems.items()]
        else:
            mixture = None if mono else FileStem((row.mixture,), header, *form)
            found.append(CachedTrack(track.name, track.split, "", stems, mixture))
    return found


def digests_of(tracks: Sequence[CachedTrack]) -> dict[str, tuple[str, str]]:
    """For each stem, a digest of its file and one of its samples. Fixed mixtures share one, of names and lengths."""
    stems = [(f"{track.name}/{name}", stem) for track in tracks for name, stem in track.stems.items()]
    digests = {name: (stem.digest, stem.samples_digest) for name, stem in stems if isinstance(stem, Stem)}
    listing = "".join(f"{name} {stem.header.n_samples}" for name, stem in stems if isinstance(stem, FileStem))
    return digests | ({FIXED: (digest := files.digest([listing]), digest)} if listing else {})


def say_if_mixed_down(tracks: Sequence[CachedTrack], option: str) -> None:
    if any(stem.is_mixed_down for track in tracks for stem in track.stems.values()):
        log.warning(
            "Multichannel stems are mixed down to mono, and placed in rooms. If they are sources as microphones heard "
            "them, give %s to use them as they are.",
            option,
        )


def _stem(track: corpus.Track, source: str, sample_rate: int, folder: Path, mono: bool, faults: list[str]) -> Stem:
    """If the cache's copy was of no use, the reason is added to `faults`."""
    original = track.stems[source]
    key = hashlib.sha256(
        os.fsencode(f"{original.resolve()}|{source}|{sample_rate}" + ("" if mono else "|images"))
    ).hexdigest()[:32]
    path = folder / f"stems-v{FORMAT_VERSION}" / f"{key}.f32"
    index = path.with_suffix(".json")
    parts = corpus.files_of(original)
    stamp = [value for part in parts for value in (part.stat().st_size, part.stat().st_mtime_ns)]
    try:
        entry = json.loads(index.read_bytes())
        fault = "has changed" if entry["stamp"] != stamp else None
        if not fault and path.stat().st_size != 4 * entry["n_samples"] * (1 if mono else entry["n_channels"]):
            fault = "is only partly in the cache"
    except (OSError, ValueError, KeyError, TypeError):
        fault = "is only partly in the cache" if path.exists() or index.exists() else "is new"
    if fault:
        faults += [] if fault == "is new" else [f"{original} {fault}"]
        samples = corpus.decode(track, source, sample_rate, mono)
        entry = {"stamp": stamp, "n_samples": samples.shape[-1], "digest": "".join(map(files.file_digest, parts))}
        entry["sounding"] = _sounding_blocks(samples if mono else samples[0], sample_rate // BLOCKS_PER_SECOND)
        with files.staged_file(path) as partial:
            samples.contiguous().numpy().tofile(partial)
    if not {"samples_digest", "n_channels"} <= set(entry):
        entry["samples_digest"] = files.file_digest(path)
        entry["n_channels"] = max(audio.AudioFile(part).n_channels for part in parts)
        files.write_text(index, json.dumps(entry))
    return Stem(
        path,
        entry["n_samples"],
        entry["digest"],
        np.array(entry["sounding"], np.int32),
        entry["samples_digest"],
        sample_rate,
        n_channels=None if mono else entry["n_channels"],
        is_mixed_down=mono and entry["n_channels"] > 1,
    )


def _sounding_blocks(samples: Tensor, size: int) -> list[int]:
    blocks = torch.nn.functional.pad(samples, (0, -len(samples) % size)).view(-1, size)
    power = blocks.var(-1)
    return ((power > max(SILENCE * float(power.max()), SILENCE_FLOOR)).nonzero()[:, 0] * size).tolist()
