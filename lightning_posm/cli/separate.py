"""`lightning-posm separate`."""

import os
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path

import torch

from lightning_posm import audio, files
from lightning_posm.errors import InputError, require
from lightning_posm.progress import progress_bar
from lightning_posm.separator import Separator


def main(options: Namespace) -> int:
    device = _device(options.device)
    separator = _separator(options).to(device)
    failed = False
    for name, paths in _jobs(options.files, options.together):
        try:
            _separate(separator, paths, options.out / name, device, options)
            print(f"{options.out / name}: {', '.join(separator.sources)}")
        except (InputError, OSError) as error:
            named = any(str(error).startswith(str(path)) for path in paths)
            print(f"error: {error}" if named else f"error: {paths[0]}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


def _separator(options: Namespace) -> Separator:
    if options.method == "ilrma":
        require(not options.model, "--method ilrma uses no networks. Leave out --model.")
        return Separator.blind(len(options.sources) if options.sources else 2)
    require(options.sources, "Say what plays, such as --sources vocals,bass, or use --method ilrma.")
    return Separator.pretrained(options.sources, options.method, options.model)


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


@torch.inference_mode()
def _separate(separator: Separator, paths: list[Path], folder: Path, device: torch.device, options: Namespace) -> None:
    for path in paths:
        require(not path.is_dir(), f"{path}: the folder holds no audio files. Name the files instead.")
    names = [f"{source}.wav" for source in separator.sources]
    if not options.overwrite:
        files.refuse_existing(folder, names)
    recording = audio.MicrophoneFiles(paths)
    with progress_bar(folder.name) as progress, ExitStack() as stack:
        choices = {"channels": options.channels, "ref_mic": options.ref_mic, "images": options.images}
        blocks = separator.stream(recording, **choices, device=device, progress=progress)
        first = next(blocks)  # a recording that is refused leaves nothing behind
        stage = stack.enter_context(files.staged(folder))
        layout = recording.sample_rate, first.shape[1] if options.images else 1, recording.n_samples
        writers = [stack.enter_context(audio.wav_writer(stage / name, *layout)) for name in names]
        for block in chain([first], blocks):
            for append, stem in zip(writers, block, strict=True):
                append(stem)
