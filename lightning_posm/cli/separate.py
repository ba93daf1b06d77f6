"""`lightning-posm separate`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch

from lightning_posm import audio, files
from lightning_posm.audio.writing import FORMATS
from lightning_posm.bss.memory import keep_freed_memory
from lightning_posm.cli import takes
from lightning_posm.errors import InputError, require
from lightning_posm.networks import names, storage
from lightning_posm.progress import progress_bar
from lightning_posm.recording import Survey
from lightning_posm.separator import Separator

SAY_WHAT_PLAYS = "Say what plays, such as --sources vocals,bass, or use --method ilrma."


class _Take(NamedTuple):
    recording: audio.MicrophoneFiles
    separator: Separator
    survey: Survey


def main(options: Namespace) -> int:
    keep_freed_memory()
    separator_for = cache(partial(_separator, options, takes.device(options.device)))
    if options.sources or options.method == "ilrma":
        separator_for(tuple(options.sources or ()))  # a wrong name is one error, not one for each file
    failed, jobs = False, _jobs(options.files, options.together)
    inputs = [path for _, paths in jobs for path in paths]
    outs = {name: files.Destination(options.out / name, options.overwrite, inputs) for name, _ in jobs}
    with ThreadPoolExecutor(1) as reader:  # the next recording is read and surveyed while this one is separated
        opened = (reader.submit(_open, separator_for, paths, outs[name], options) for name, paths in jobs)
        coming = next(opened, None) if len(jobs) > 1 else None
        for name, paths in jobs:
            current, coming = coming, coming and next(opened, None)
            try:
                take = current.result() if current else _open(separator_for, paths, outs[name], options)
                _separate(take, outs[name], options)
            except (InputError, OSError) as error:
                named = any(str(error).startswith(str(path)) for path in paths)
                print(f"error: {error}" if named else f"error: {paths[0]}: {error}", file=sys.stderr)
                failed = True
    return int(failed)


def _open(
    separator_for: Callable[..., Separator], paths: list[Path], out: files.Destination, options: Namespace
) -> _Take:
    recording = takes.read(paths)
    sources = options.sources or ([] if options.method == "ilrma" else _named_tracks(recording, options))
    separator = separator_for(tuple(sources))
    out.check(f"{source}{FORMATS[options.format].suffix}" for source in separator.sources)
    return _Take(recording, separator, separator.survey(recording, options.channels, options.ref_mic))


@torch.inference_mode()
def _separate(take: _Take, out: files.Destination, options: Namespace) -> None:
    with progress_bar(out.folder.name) as progress:
        blocks = take.separator.stream(take.survey, images=options.images, progress=progress)
        takes.write(out, take.separator.sources, blocks, take.recording, FORMATS[options.format])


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
    recording.notices.append(f"Took the sources from the track names {tracks!r:.200}: {', '.join(sources)}.")
    return sources


def _jobs(arguments: Sequence[Path], together: bool) -> list[tuple[str, list[Path]]]:
    """Each recording's files, and a name of its own for its stems' folder."""
    paths = takes.listed(arguments)
    if not together:
        return list(
            zip(takes.distinct([takes.name_of(path) for path in paths]), ([path] for path in paths), strict=True)
        )
    shared = os.path.commonprefix([path.stem for path in paths]).strip(" ._-")  # noqa: RUF071 (of names)
    return [((arguments[0].resolve().name if arguments[0].is_dir() else shared) or takes.name_of(paths[0]), paths)]
