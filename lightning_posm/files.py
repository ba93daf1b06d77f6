"""Writing files so that they appear whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_posm.errors import require


def refuse_existing(folder: Path, names: Iterable[str]) -> None:
    """Stop before any work if writing `names` would replace something."""
    for name in names:
        require(not (folder / name).exists(), f"{folder / name} exists. Use --overwrite, or another --out.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to write in. Its files move to `folder` together, if the block succeeds."""
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, where a folder is needed.")
    home = folder if folder.is_dir() else folder.parent
    home.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=home))
    try:
        (stage := scratch / "files").mkdir()
        yield stage
        for path in stage.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        with _uninterrupted():
            if folder.exists():
                for path in stage.iterdir():
                    path.replace(folder / path.name)
            else:
                stage.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path.parent) as stage:
        yield stage / path.name


def write_text(path: Path, text: str) -> None:
    with staged_file(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
