"""What `separate` and `debleed` share: finding a take's files, and writing what is made of them."""

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lightning_posm import audio
from lightning_posm.aliases import moved_from
from lightning_posm.audio.writing import Output, write_files
from lightning_posm.bss.memory import release_surplus_memory
from lightning_posm.errors import InputError, require
from lightning_posm.files import Destination
from lightning_posm.recording import Survey

if TYPE_CHECKING:
    from lightning_posm.audition import Audition

__getattr__ = moved_from(__name__)

REPORT = "report.html"

log = logging.getLogger(__name__)


def listed(arguments: Sequence[Path]) -> list[Path]:
    """The files, each once, with a folder's audio files in its place."""
    paths = [path for given in arguments for path in (given.is_dir() and audio.list_audio(given)) or [given]]
    return list({os.path.realpath(path): path for path in paths}.values())


def read(paths: Sequence[Path]) -> audio.MicrophoneFiles:
    for path in paths:
        require(not path.is_dir(), f"{path}: the folder holds no audio files. Name the files instead.")
    return audio.MicrophoneFiles(paths)


def check(out: Destination, outputs: Sequence[Output], with_report: bool) -> None:
    """Refuse before the work what could not be written after it."""
    for output in outputs:
        output.check()
    out.check([*(output.file_name for output in outputs), *([REPORT] if with_report else [])])


def write(
    out: Destination, outputs: Sequence[Output], blocks: Iterable[Any], add_report: Callable[[Path], None] | None
) -> None:
    for notice in write_files(out, outputs, _releasing_memory(blocks), add_report):
        log.warning("%s", notice)
    print(f"{out.folder}: {', '.join(output.name for output in outputs)}")
    if add_report:
        print(f"Report: {out.folder / REPORT}")


def _releasing_memory(blocks: Iterable[Any]) -> Iterator[Any]:
    release_surplus_memory()
    for block in blocks:
        yield block
        release_surplus_memory()


def audition(
    options: Namespace, names: Sequence[str], survey: Survey, are_stems: bool, title: str | None = None
) -> "Audition | None":
    """What collects the report's content, if one is asked for."""
    if not options.report:
        return None
    from lightning_posm.audition import Audition

    title = title or Path(os.path.realpath(options.files[0].parent if options.files[1:] else options.files[0])).name
    return Audition(title, names, are_stems, survey.n_samples, survey.recording.sample_rate, options.start)


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Yield a list that the notices are added to, as they are given."""
    notices: list[str] = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: notices.append(record.getMessage())  # type: ignore[method-assign]
    logging.getLogger("lightning_posm").addHandler(handler)
    try:
        yield notices
    finally:
        logging.getLogger("lightning_posm").removeHandler(handler)


def device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"--device {name} can't be used ({str(error).splitlines()[0]}). Try cpu.") from error
