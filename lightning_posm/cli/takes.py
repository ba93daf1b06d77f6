"""What `separate` and `debleed` share: finding a take's files, naming what is made of them, and writing it."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

import torch
from torch import Tensor

from lightning_posm import audio
from lightning_posm.audio.writing import Format
from lightning_posm.errors import InputError, require
from lightning_posm.files import Destination

log = logging.getLogger(__name__)


def listed(arguments: Sequence[Path]) -> list[Path]:
    """The files, each once, with a folder's audio files in its place."""
    paths = [path for given in arguments for path in (given.is_dir() and audio.list_audio(given)) or [given]]
    return list({os.path.realpath(path): path for path in paths}.values())


def read(paths: Sequence[Path]) -> audio.MicrophoneFiles:
    for path in paths:
        require(not path.is_dir(), f"{path}: the folder holds no audio files. Name the files instead.")
    return audio.MicrophoneFiles(paths)


def write(
    out: Destination, names: Sequence[str], blocks: Iterable[Tensor], recording: audio.MicrophoneFiles, kind: Format
) -> None:
    for notice in audio.write_stems(out, names, blocks, recording.sample_rate, kind, recording.time_reference):
        log.warning("%s", notice)
    print(f"{out.folder}: {', '.join(names)}")


def device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"--device {name} can't be used ({str(error).splitlines()[0]}). Try cpu.") from error


def name_of(path: Path) -> str:
    return path.stem if path.stem.strip(".") else path.name  # "...wav" must not lead to the parent folder


def as_file_name(text: str) -> str:
    """Text from inside a file, with nothing that leads to another folder. It may be empty."""
    return re.sub(r"[^\w .()+&-]", "_", text)[:60].strip(" .")


def distinct(names: Sequence[str]) -> list[str]:
    """The names, numbered where an earlier one is the same in any letter case."""
    chosen: dict[str, str] = {}
    reserved = set(map(_folded, names))
    for name in names:
        if _folded(name) in chosen:
            name = next(f"{name}-{n}" for n in count(2) if _folded(f"{name}-{n}") not in {*chosen, *reserved})
        chosen[_folded(name)] = name
    return list(chosen.values())


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
