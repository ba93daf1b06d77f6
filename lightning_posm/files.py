"""Writing files so that they appear together and whole, or not at all, and never in the place of an input."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from lightning_posm.errors import InputError, require

PARTIAL = ".partial-"  # starts the name of a folder that is being written
# Ctrl-C, termination, and a closed terminal, which Windows doesn't signal.
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@dataclass(frozen=True)
class Destination:
    """A folder to write to, and what may be replaced there.

    Args:
        overwrite: Files that exist may be replaced, unless they are inputs.
        inputs: Files that are never replaced, by whatever path or link they are reached.
    """

    folder: Path
    overwrite: bool = False
    inputs: Sequence[Path] = ()

    def check(self, names: Iterable[str]) -> None:
        """Refuse if writing `names` would replace what it must not. Call this before the work, to fail early."""
        folder = Path(os.path.realpath(self.folder))
        require(folder.is_dir() or not folder.exists(), f"{self.folder} is a file, where a folder is needed.")
        taken = [name for name in names if os.path.lexists(folder / name)]
        inputs = {_identity(path) for path in self.inputs} - {None} if taken else set()
        for name in taken:
            is_input = _identity(folder / name) in inputs
            require(not is_input, f"{self.folder / name} is an input, and is never replaced. Give another --out.")
        for name in taken:
            require(self.overwrite, f"{self.folder / name} exists. Use --overwrite, or another --out.")
            require(not (folder / name).is_dir(), f"{self.folder / name} is a folder. Move it, or give another --out.")

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield an empty folder to write in. If the block succeeds, all of its files move here, or none does."""
        self.check([])
        folder = Path(os.path.realpath(self.folder))
        with _scratch_folder(folder if folder.is_dir() else folder.parent) as stage:
            yield stage
            names = sorted(path.name for path in stage.iterdir())
            for name in names:
                with (stage / name).open("rb+") as file:
                    os.fsync(file.fileno())
            with _uninterrupted():
                with suppress(OSError):  # another run may have just made the folder
                    if not folder.exists():
                        stage.rename(folder)
                        return
                with _exclusively(folder):
                    self.check(names)
                    _move_all(names, stage, folder)


def refuse_existing(folder: Path, names: Iterable[str]) -> None:
    """Stop before any work if writing `names` would replace something."""
    Destination(folder).check(names)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """`Destination.staged` for a folder of our own, such as the cache, whose files may be replaced."""
    with Destination(folder, overwrite=True).staged() as stage:
        yield stage


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path.parent) as stage:
        yield stage / path.name


def write_text(path: Path, text: str) -> None:
    with staged_file(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _identity(path: Path) -> tuple[int, int] | None:
    """What all paths and links to one file have in common."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _move_all(names: Sequence[str], stage: Path, folder: Path) -> None:
    """Old files are set aside, and put back if a later one can't be replaced. The last is replaced in one step."""
    (aside := stage.with_name("replaced")).mkdir()
    try:
        with ExitStack() as undo:
            for name in names:
                if name != names[-1] and os.path.lexists(folder / name):
                    (folder / name).replace(aside / name)
                    undo.callback((aside / name).replace, folder / name)
                (stage / name).replace(folder / name)
                undo.callback((folder / name).unlink)
            undo.pop_all()
    except OSError as error:
        raise InputError(
            f"Could not write {folder / name} ({error.strerror}), so nothing was replaced. "
            "Close any program that has it open."
        ) from error
    shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def _scratch_folder(home: Path) -> Iterator[Path]:
    """An empty folder under `home`. It is locked while in use, so that later runs can remove one that was abandoned."""
    from filelock import FileLock

    home.mkdir(parents=True, exist_ok=True)
    for other in (path.parent for path in home.glob(f"{PARTIAL}*/files")):
        with suppress(OSError, NotImplementedError):  # filelock's Timeout is an OSError
            with FileLock(other / "lock", timeout=0):
                pass
            _remove(other)
    scratch = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=home))
    try:
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # some network file systems have no locks
                stack.enter_context(FileLock(scratch / "lock"))
            (scratch / "files").mkdir()
            yield scratch / "files"
    finally:
        _remove(scratch)


def _remove(scratch: Path) -> None:
    """A folder that holds old files which were set aside is kept: the process died before it could put them back."""
    if not any(scratch.glob("replaced/*")):
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _exclusively(folder: Path) -> Iterator[None]:
    """Keep other runs from moving their files into `folder`, where the system can lock one."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold `ENDING_SIGNALS` back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {number: signal.signal(number, lambda received, _: held.append(received)) for number in ENDING_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
