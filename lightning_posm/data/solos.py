"""A folder of solo recordings of one instrument, as tracks of a corpus."""

import logging
from dataclasses import replace
from pathlib import Path

from lightning_posm import audio
from lightning_posm.data.corpus import SPLIT_FOLDERS, Track
from lightning_posm.errors import require

log = logging.getLogger(__name__)


def list_solos(name: str, folder: Path) -> list[Track]:
    """Every audio file under `folder`, or only those that are called `name` if there are any.

    Files under a valid or a test folder keep that split. Without a valid folder, every tenth file validates.
    """
    require(folder.is_dir(), f"{folder}: no such folder of solo recordings. Check the path.")
    folders = [folder, *sorted(path for path in folder.rglob("[!.]*") if path.is_dir())]
    paths = [path for each in folders for path in audio.list_audio(each)]
    paths = [path for path in paths if path.stem.lower() == name] or paths
    require(paths, f"{folder} holds no audio files. Put recordings of {name} alone there.")
    tracks = []
    for path in paths:
        relative = path.relative_to(folder)
        split = next((key for key, words in SPLIT_FOLDERS.items() if relative.parts[0].lower() in words), "train")
        title = f"{name} - {' '.join(relative.with_suffix('').parts)}"
        tracks.append(Track(title, split, origin=f"{name} solos", stems={name: path}))
    if any(track.split == "valid" for track in tracks):
        return tracks
    train = [track for track in tracks if track.split == "train"]
    if len(train) < 3:
        log.warning("%s has too few files to hold one out: validation scores will flatter.", folder)
        return [*tracks, *(replace(track, split="valid") for track in train)]
    return [replace(track, split="valid") if track in train[::-10] else track for track in tracks]
