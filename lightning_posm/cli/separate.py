"""`lightning-posm separate`."""

import logging
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm import audio, files, names
from lightning_posm.audio import naming
from lightning_posm.audio.blocks import Queue
from lightning_posm.audio.writing import FORMATS, Output
from lightning_posm.bss.memory import keep_freed_memory
from lightning_posm.cli import takes, track_names
from lightning_posm.errors import InputError, require
from lightning_posm.progress import progress_bar
from lightning_posm.recording import Survey
from lightning_posm.recording.protocol import trim_devices
from lightning_posm.separator import Separator

log = logging.getLogger(__name__)


class _Take(NamedTuple):
    recording: audio.MicrophoneFiles
    separator: Separator
    survey: Survey | None  # None until it is known what plays


def main(options: Namespace) -> int:
    keep_freed_memory()
    separator_for = cache(partial(_separator, options, takes.device(options.device)))
    if options.sources or options.method == "ilrma":  # a wrong name is one error, not one for each file
        _left_out(options, separator_for(tuple(options.sources or ())).sources)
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
                _separate(take, separator_for, outs[name], options)
            except (InputError, OSError) as error:
                named = any(str(error).startswith(str(path)) for path in paths)
                print(f"error: {error}" if named else f"error: {paths[0]}: {error}", file=sys.stderr)
                failed = True
    return int(failed)


def _open(
    separator_for: Callable[..., Separator], paths: list[Path], out: files.Destination, options: Namespace
) -> _Take:
    recording = takes.read(paths)
    if options.start or options.duration:
        recording = trim_devices(recording, options.start, options.duration)
    sources = options.sources or ([] if options.method == "ilrma" else _named_tracks(recording, options))
    separator, is_known = separator_for(tuple(sources)), sources or options.method == "ilrma"
    return _Take(recording, separator, _survey(separator, recording, out, options) if is_known else None)


def _survey(
    separator: Separator, recording: audio.MicrophoneFiles, out: files.Destination, options: Namespace
) -> Survey:
    takes.check(out, _outputs(options, separator.sources, recording, channels=None), options.report)
    return separator.survey(recording, options.channels, options.ref_mic)


@torch.inference_mode()
def _separate(take: _Take, separator_for: Callable[..., Separator], out: files.Destination, options: Namespace) -> None:
    recording, separator, survey = take
    with takes.collected_notices() as notices, progress_bar(out.folder.name) as progress:
        if survey is None:
            found = separator.for_recording(recording, options.channels).sources
            is_missed = options.minus and not any(_is_one(options.minus, name) for name in found)
            separator = separator_for((*found, options.minus) if is_missed else tuple(found))
            survey = _survey(separator, recording, out, options)
        outputs, as_images = (
            _outputs(options, separator.sources, recording, survey.channels),
            bool(options.images or options.minus),
        )
        blocks = separator.stream(survey, images=as_images, progress=progress)
        if options.minus:
            blocks = _minus(survey, _left_out(options, separator.sources), blocks)
        audition = takes.audition(
            options, [output.name for output in outputs], survey, are_stems=True, title=out.folder.name
        )
        if audition:
            channel = survey.channels[survey.ref_mic] if options.minus else survey.ref_mic
            blocks = _shown(blocks, audition, channel if as_images else None)
        takes.write(out, outputs, blocks, partial(audition.write, notices=notices) if audition else None)


def _outputs(
    options: Namespace, sources: Sequence[str], recording: audio.MicrophoneFiles, channels: Sequence[int] | None
) -> list[Output]:
    """The files to write, from the usable `channels` if those are known yet."""
    n_channels = len(channels) if channels and options.images else 1
    if options.minus:
        name, n_channels = sources[_left_out(options, sources)], recording.n_channels
        sources = [name, f"minus-{name}"]
    has_own_channels = bool(options.minus) or (options.images and channels == list(range(recording.n_channels)))
    metadata = (
        recording.metadata
        if has_own_channels and len(recording.devices) == 1
        else recording.metadata.for_other_channels()
    )
    kind = FORMATS[options.format or "wav"]
    return [Output(naming.as_portable(name), kind, recording.sample_rate, n_channels, metadata) for name in sources]


def _left_out(options: Namespace, sources: Sequence[str]) -> int:
    """Which of the sources --minus means."""
    if not options.minus or options.minus in sources:
        return sources.index(options.minus) if options.minus else 0
    found = [n for n, name in enumerate(sources) if _is_one(options.minus, name)]
    require(found, f"--minus {options.minus} is none of the sources {', '.join(sources)}. Add it to --sources.")
    return found[0]


def _is_one(first: str, second: str) -> bool:
    """Whether two names stand for one instrument."""
    known = {*names.ALIASES.values(), names.kind(second)}
    return names.instrument(first, known) == (names.instrument(second, names.ALIASES.values()) or names.kind(second))


def _minus(survey: Survey, index: int, images: Iterable[Tensor]) -> Iterator[Tensor]:
    """Blocks of one source and of the recording without it, (2, all of the recording's channels, samples)."""
    original = Queue(survey.recording.blocks(), survey.recording.n_channels)
    if unused := sorted(set(range(survey.recording.n_channels)) - set(survey.channels)):
        log.warning("Channel(s) %s weren't separated, and keep all that they held.", ", ".join(map(str, unused)))
    for block in images:
        whole, source = original.take(block.shape[-1]), block[index].cpu()
        source = source if survey.gains is None else source / survey.gains.to(source)
        source = torch.zeros_like(whole).index_copy(0, torch.tensor(survey.channels), source)
        yield torch.stack([source, whole - source])


def _shown(blocks: Iterable[Tensor], audition: "takes.Audition", channel: int | None) -> Iterator[Tensor]:
    for block in blocks:
        stems = block if channel is None else block[:, channel]
        audition.add(stems.sum(0), stems)
        yield block


def _separator(options: Namespace, device: torch.device, sources: Sequence[str]) -> Separator:
    if options.method == "ilrma":
        require(not options.model, "--method ilrma uses no networks. Leave out --model.")
        return Separator.blind(len(sources) or 2).to(device)
    return Separator.pretrained(sources or None, options.method, options.model).to(device)


def _named_tracks(recording: audio.MicrophoneFiles, options: Namespace) -> list[str]:
    """The sources that the recorder's names for the chosen tracks stand for, if those are two or more."""
    tracks = [name for n, name in enumerate(recording.track_names) if name and n in (options.channels or [n])]
    sources = names.of_tracks(tracks, track_names.known_sources(options.model))
    if len(sources) < 2:
        return []
    recording.notices.append(f"Took the sources from the track names {tracks!r:.200}: {', '.join(sources)}.")
    return sources


def _jobs(arguments: Sequence[Path], together: bool) -> list[tuple[str, list[Path]]]:
    """Each recording's files, and a name of its own for its stems' folder."""
    paths = takes.listed(arguments)
    if not together:
        folders = naming.distinct([naming.name_of(path) for path in paths])
        return [(folder, [path]) for folder, path in zip(folders, paths, strict=True)]
    shared = os.path.commonprefix([path.stem for path in paths]).strip(" ._-")  # noqa: RUF071 (of names)
    name = naming.as_portable(arguments[0].resolve().name if arguments[0].is_dir() else shared)
    return [(name or naming.name_of(paths[0]), paths)]
