"""`lightning-posm separate`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import torch

from lightning_posm import files
from lightning_posm.audio import naming
from lightning_posm.cli import takes
from lightning_posm.cli.memory import keep_freed_memory
from lightning_posm.errors import InputError, require
from lightning_posm.recording import Recording, Survey
from lightning_posm.separator import Separator, separate_take, track_names
from lightning_posm.text import printable
from lightning_posm.weights import storage


def main(options: Namespace) -> int:
    keep_freed_memory()
    separator_for = cache(partial(_separator, options, takes.device(options.device)))
    if options.sources or options.method == "ilrma":  # A wrong name is one error, and not one for each file.
        separator = separator_for(tuple(options.sources or ()))
        if options.minus:
            separator.index_of(options.minus)
    failed, jobs = False, _jobs(options.files, options.together)
    inputs = [path for _, paths in jobs for path in paths]
    with ThreadPoolExecutor(1) as reader:  # The next recording is surveyed while this one is separated.
        coming = None
        for number, (name, paths) in enumerate(jobs, 1):
            current = coming
            coming = reader.submit(_open, separator_for, jobs[number][1], options, True) if number < len(jobs) else None
            try:
                separator, take = current.result() if current else _open(separator_for, paths, options, False)
                out = files.Destination(options.out / name, options.overwrite, inputs, is_one_takes=True)
                _separate(separator, take, out, options)
            except (InputError, OSError) as error:
                is_named = any(str(error).startswith(str(path)) for path in paths)
                print(printable(f"error: {error}" if is_named else f"error: {paths[0]}: {error}"), file=sys.stderr)
                failed = True
    return int(failed)


def _open(
    separator_for: Callable[..., Separator], paths: list[Path], options: Namespace, is_ahead: bool
) -> tuple[Separator, Recording | Survey]:
    """The separator for a take, and the take. One that is read ahead is surveyed too, if it is known what plays."""
    recording, sources = Recording.open(paths).trimmed(options.start, options.duration), options.sources or []
    if not sources and options.method != "ilrma":
        known = storage.known_names(options.model)
        sources, recording = track_names.sources_named_in(recording, options.channels, known)
    separator = separator_for(tuple(sources))
    if is_ahead and (sources or options.method == "ilrma"):
        return separator, separator.survey(recording, options.channels, options.ref_mic)
    return separator, recording


def _separate(separator: Separator, take: Recording | Survey, out: files.Destination, options: Namespace) -> None:
    with takes.progress(out.folder.name) as progress:
        written = separate_take(
            separator,
            take,
            out,
            channels=options.channels,
            ref_mic=options.ref_mic,
            images=options.images,
            minus=options.minus,
            file_format=options.format or "wav",
            report=options.report,
            labels=options.labels,
            progress=progress,
        )
    takes.say_written(out.folder, written, options.report)


def _separator(options: Namespace, device: torch.device, sources: Sequence[str]) -> Separator:
    if options.method == "ilrma":
        require(not options.model, "--method ilrma uses no networks. Leave out --model.")
        return Separator.blind(len(sources) or 2).to(device)
    return Separator.pretrained(sources or None, options.method, options.model, trust_code=options.trust_code).to(
        device
    )


def _jobs(arguments: Sequence[Path], together: bool) -> list[tuple[str, list[Path]]]:
    """Each recording's files, and a name of its own for its stems' folder."""
    paths = takes.listed(arguments)
    if not together:
        folders = naming.distinct([naming.name_of(path) for path in paths])
        return [(folder, [path]) for folder, path in zip(folders, paths, strict=True)]
    shared = os.path.commonprefix([path.stem for path in paths]).strip(" ._-")  # noqa: RUF071 (of names)
    name = naming.as_portable(arguments[0].resolve().name if arguments[0].is_dir() else shared)
    return [(name or naming.name_of(paths[0]), paths)]
