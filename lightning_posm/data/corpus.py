"""Recognising a corpus, and listing its tracks and splits."""

import csv
import logging
from dataclasses import dataclass, replace
from importlib.metadata import distribution
from pathlib import Path

import torch
import yaml
from torch import Tensor

from lightning_posm import audio
from lightning_posm.errors import InputError, require

log = logging.getLogger(__name__)

SPLITS = ("train", "valid", "test")
STEM_MP4 = ".stem.mp4"
STEM_STREAMS = ("mixture", "drums", "bass", "other", "vocals")  # in the order of a .stem.mp4 file


@dataclass(frozen=True)
class Track:
    name: str
    split: str
    origin: str  # tracks of one origin sound alike, and share their weight in training
    stems: dict[str, Path]


def list_tracks(root: Path) -> list[Track]:
    """The tracks of MUSDB18, MUSDB18-HQ, DSD100 or `<split>/<track>/<source>.<ext>` folders."""
    require(root.is_dir(), f"{root}: no such corpus folder. Check the path.")
    if (root / "Sources" / "Dev").is_dir() or (root / "Sources" / "Test").is_dir():
        tracks = _dsd100(root / "Sources")
    else:
        tracks = [track for split in SPLITS for track in _tracks_in(root / split, split)]
    require(
        tracks,
        f"{root} holds no tracks. Expected MUSDB18, MUSDB18-HQ, DSD100, or folders like train/<track>/vocals.wav.",
    )
    origins = _origins(root / "tracks.csv")
    return _with_validation([replace(track, origin=origins.get(track.name) or track.origin) for track in tracks])


def decode(track: Track, source: str, sample_rate: int) -> Tensor:
    """One stem, mono, at `sample_rate`."""
    path = track.stems[source]
    if path.name.endswith(STEM_MP4):
        samples, rate = _decode_with_musdb(path, source)
    else:
        file = audio.AudioFile(path)
        samples, rate = file.read(), file.sample_rate
    return audio.resample(samples.mean(0), rate, sample_rate)


def _tracks_in(folder: Path, split: str) -> list[Track]:
    tracks = []
    for path in sorted(folder.glob("[!.]*")):
        stems = {}
        if path.name.endswith(STEM_MP4):
            stems = dict.fromkeys(STEM_STREAMS, path)
        elif path.is_dir():
            for file in audio.list_audio(path):
                require(file.stem.lower() not in stems, f"{path} has two files for {file.stem}. Keep one.")
                stems[file.stem.lower()] = file
        stems.pop("mixture", None)
        if stems:
            name = path.name.removesuffix(STEM_MP4)
            tracks.append(Track(name, split, _title(name).partition(" - ")[0], stems))
    return tracks


def _title(name: str) -> str:
    """`Artist - Title`, without the number that DSD100 puts first."""
    number, _, rest = name.partition(" - ")
    return rest if number.isdigit() and " - " in rest else name


def _dsd100(sources: Path) -> list[Track]:
    """The paper's split: train on Dev, test on the first half of Test in alphabetical order, validate on the rest."""
    held_out = sorted(_tracks_in(sources / "Test", "test"), key=lambda track: _title(track.name).casefold())
    half = (len(held_out) + 1) // 2
    valid = [replace(track, split="valid") for track in held_out[half:]]
    return _tracks_in(sources / "Dev", "train") + valid + held_out[:half]


def _with_validation(tracks: list[Track]) -> list[Track]:
    """Where there is no valid folder, take MUSDB18's official validation tracks, or else every tenth."""
    train = [track for track in tracks if track.split == "train"]
    if not train or any(track.split == "valid" for track in tracks):
        return tracks
    # Read, not imported: `import musdb` needs ffmpeg, which MUSDB18-HQ doesn't.
    setup = Path(str(distribution("musdb").locate_file("musdb/configs/mus.yaml")))
    official = yaml.safe_load(setup.read_text(encoding="utf-8"))["validation_tracks"]
    chosen = [track for track in train if track.name in official]
    if len(train) == 1:
        log.warning("The corpus has one training track and no valid folder: validation scores will flatter.")
        return [*tracks, replace(train[0], split="valid")]
    if not 0 < len(chosen) < len(train):
        chosen = train[::-10]
        log.warning("The corpus has no valid folder: holding out %d training tracks instead.", len(chosen))
    return [replace(track, split="valid") if track in chosen else track for track in tracks]


def _origins(table: Path) -> dict[str, str]:
    if not table.is_file():
        return {}
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        return {row.get("track", ""): row.get("origin", "") for row in csv.DictReader(file)}


def _decode_with_musdb(path: Path, source: str) -> tuple[Tensor, int]:
    try:
        from musdb.audio_classes import Source
        from musdb.audio_classes import Track as MusdbTrack
    except RuntimeError as error:
        raise InputError(f"{path} needs ffmpeg and ffprobe. Install them, or use MUSDB18-HQ.") from error
    try:
        parent = MusdbTrack(path=str(path), stem_id=0)
        stem = Source(parent, name=source, path=str(path), stem_id=STEM_STREAMS.index(source))
        return torch.from_numpy(stem.audio).float().T, int(parent.rate)
    except Exception as error:  # ffmpeg's failures arrive as many types
        raise InputError(f"{path}: musdb can't decode it ({error}). Replace the file.") from error
