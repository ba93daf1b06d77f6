"""`lightning-posm separate`."""

import logging
import os
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import count
from pathlib import Path

import torch

from lightning_posm import audio, files
from lightning_posm.audio.writing import FORMATS
from lightning_posm.bss.memory import keep_freed_memory
from lightning_posm.errors import InputError, require
from lightning_posm.networks import names, storage
from lightning_posm.progress import progress_bar
from lightning_posm.separator import Separator

log = logging.getLogger(__name__)

SAY_WHAT_PLAYS = "Say what plays, such as --sources vocals,bass, or use --method ilrma."


def main(options: Namespace) -> int:
    keep_freed_memory()
    separator_for = cache(partial(_separator, options, _device(options.device)))
    if options.sources or options.method == "ilrma":
        separator_for(tuple(options.sources or ()))  # a wrong name is one error, not one for each file
    failed = False
    for name, paths in _jobs(options.files, options.together):
        try:
            _separate(separator_for, paths, options.out / name, options)
        except (InputError, OSError) as error:
            named = any(str(error).startswith(str(path)) for path in paths)
            print(f"error: {error}" if named else f"error: {paths[0]}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


@torch.inference_mode()
def _separate(separator_for: Callable[..., Separator], paths: list[Path], folder: Path, options: Namespace) -> None:
    for path in paths:
        require(not path.is_dir(), f"{path}: the folder holds no audio files. Name the files instead.")
    recording, kind = audio.MicrophoneFiles(paths), FORMATS[options.format]
    sources = options.sources or ([] if options.method == "ilrma" else _named_tracks(recording, options))
    separator = separator_for(tuple(sources))
    if not options.overwrite:
        files.refuse_existing(folder, [f"{source}{kind.suffix}" for source in separator.sources])
    with progress_bar(folder.name) as progress:
        choices = {"channels": options.channels, "ref_mic": options.ref_mic, "images": options.images}
        blocks = separator.stream(recording, **choices, progress=progress)
        layout = recording.sample_rate, kind, recording.time_reference
        for notice in audio.write_stems(folder, separator.sources, blocks, *layout):
            log.warning("%s", notice)
    print(f"{folder}: {', '.join(separator.sources)}")


def _separator(options: Namespace, device: torch.device, sources: Sequence[str]) -> Separator:
    if options.method == "ilrma":
        require(not options.model, "--method ilrma uses no networks. Leave out --model.")
        return Separator.blind(len(sources) or 2).to(device)
    return Separator.pretrained(sources, options.method, options.model).to(device)


def _named_tracks(recording: audio.MicrophoneFiles, options: Namespace) -> list[str]:
    """The sources that the recorder's names for the chosen tracks stand for."""
    tracks = [name for n, name in enumerate(recording.track_names) if name and n in (options.channels or [n])]
    require(tracks, f"The file has no track names. {SAY_WHAT_PLAYS}")
    sources = names.of_tracks(tracks, storage.sources_of(options.model or storage.BUNDLED))
    require(len(sources) > 1, f"Its track names {tracks!r:.200} aren't those of two instruments. {SAY_WHAT_PLAYS}")
    log.warning("Took the sources from the track names %.200r: %s.", tracks, ", ".join(sources))
    return sources


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"--device {name} can't be used ({str(error).splitlines()[0]}). Try cpu.") from error


def _jobs(arguments: Sequence[Path], together: bool) -> Iterator[tuple[str, list[Path]]]:
    """Each recording's files, and a name for its stems' folder that no other has, in any letter case."""
    paths = [path for given in arguments for path in (given.is_dir() and audio.list_audio(given)) or [given]]
    paths = list({path.resolve(): path for path in paths}.values())
    if together:
        shared = os.path.commonprefix([path.stem for path in paths]).strip(" ._-")  # noqa: RUF071 (of names)
        yield (arguments[0].resolve().name if arguments[0].is_dir() else shared) or _name(paths[0]), paths
        return
    taken: set[str] = set()
    reserved = {_folded(_name(path)) for path in paths}
    for path in paths:
        name = _name(path)
        if _folded(name) in taken:
            name = next(f"{name}-{n}" for n in count(2) if _folded(f"{name}-{n}") not in taken | reserved)
        taken.add(_folded(name))
        yield name, [path]


def _name(path: Path) -> str:
    return path.stem if path.stem.strip(".") else path.name  # "...wav" must not lead to the parent folder


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
