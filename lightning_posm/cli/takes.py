"""What `separate` and `debleed` share: finding a take's files, the device, and telling of the progress."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

from lightning_posm import audio
from lightning_posm.cli.memory import release_surplus_memory
from lightning_posm.errors import InputError
from lightning_posm.progress import progress_bar
from lightning_posm.separator.takes import REPORT
from lightning_posm.text import printable


def listed(arguments: Sequence[Path]) -> list[Path]:
    """The files, each once, with a folder's audio files in its place."""
    paths = [path for given in arguments for path in (given.is_dir() and audio.list_audio(given)) or [given]]
    return list({os.path.realpath(path): path for path in paths}.values())


def device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"--device {name} can't be used ({str(error).splitlines()[0]}). Try cpu.") from error


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield what to call after each block. It moves the progress bar, and keeps the process from growing."""
    with progress_bar(description) as show:

        def after_block(share: float) -> None:
            show(share)
            release_surplus_memory()

        yield after_block


def say_written(folder: Path, names: Sequence[str], with_report: bool) -> None:
    print(printable(f"{folder}: {', '.join(names)}"))
    if with_report:
        print(printable(f"Report: {folder / REPORT}"))
