"""Writing files so that they appear together and whole, or not at all, and never in the place of an input."""

import hashlib
import os
import re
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
LOCK = ".lock"
MARK_REACH = 4096  # A file's mark lies within so many bytes of either end.
# Ctrl-C, termination, and a closed terminal, which Windows doesn't signal.
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@dataclass(frozen=True)
class Destination:
    """A folder to write to, and what may be replaced there.

    Args:
        overwrite: Files that exist may be replaced, unless they are inputs.
        inputs: Files that are never replaced, by whatever path or link they are reached.
        is_one_takes: The folder is named after one recording. With `overwrite`, all of our earlier results in it are
            removed. In any other folder, only those of a run that loses one of its files are.
    """

    folder: Path
    overwrite: bool = False
    inputs: Sequence[Path] = ()
    is_one_takes: bool = False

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
                    _move_all(names, self._outdated(folder, stage), stage, folder)

    def _outdated(self, folder: Path, stage: Path) -> list[str]:
        """The results of earlier runs that would be left beside those in `stage`."""
        new = [path for path in stage.iterdir() if self.overwrite and run_that_wrote(path)]
        if not new:
            return []
        runs = {path: run_that_wrote(path) for path in folder.iterdir()}
        stems, inputs = {path.stem for path in new}, {_identity(path) for path in self.inputs}
        outdone = {run for path, run in runs.items() if run and (self.is_one_takes or path.stem in stems)}
        return [
            path.name
            for path, run in runs.items()
            if run in outdone and not (stage / path.name).exists() and _identity(path) not in inputs
        ]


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
    with _scratch_folder(path.parent) as stage:
        yield (partial := stage / path.name)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)


def write_text(path: Path, text: str) -> None:
    with staged_file(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


@contextmanager
def claimed(folder: Path, option: str) -> Iterator[None]:
    """Keep `folder` for this run alone, or refuse at once if another run has it. `option` chooses another folder."""
    from filelock import FileLock, Timeout

    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, where a folder is needed.")
    is_new, lock = not folder.exists(), FileLock(folder / LOCK, timeout=0)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it to end, or give another {option}.") from None
    try:
        yield
    finally:
        lock.release()
        if is_new and all(
            path.name == LOCK for path in folder.iterdir()
        ):  # the run was refused, and leaves nothing behind
            shutil.rmtree(folder, ignore_errors=True)


def mark(run: str, name: str) -> bytes:
    """What we write into a result, so that a later run can tell it from the user's own files, and from their copies.

    Args:
        run: A digest of 16 hexadecimal digits, which the results of one run share.
        name: The file's name.
    """
    return f"lightning-posm {run} {digest([name])}".encode()


def run_that_wrote(path: Path) -> str | None:
    """The `run` of a file's `mark`, if it has one and still has its name."""
    if path.is_symlink() or not path.is_file():
        return None
    with suppress(OSError), path.open("rb") as file:
        ends = file.read(MARK_REACH)
        file.seek(max(0, path.stat().st_size - MARK_REACH))
        ends += file.read()
        runs = (run.decode() for run in re.findall(rb"lightning-posm ([0-9a-f]{16}) ", ends))
        return next((run for run in runs if mark(run, path.name) in ends), None)
    return None


def digest(parts: Iterable[object]) -> str:
    """16 hexadecimal digits for some bytes, or for other values by their `repr`."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part if isinstance(part, bytes) else repr(part).encode())
    return state.hexdigest()[:16]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _identity(path: Path) -> tuple[int, int] | None:
    """What all paths and links to one file have in common."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _move_all(names: Sequence[str], outdated: Sequence[str], stage: Path, folder: Path) -> None:
    """Old files are set aside, and put back if a later one can't be replaced. The last is replaced in one step."""
    (aside := stage.with_name("replaced")).mkdir()
    try:
        with ExitStack() as undo:
            for name in outdated:
                (folder / name).replace(aside / name)
                undo.callback((aside / name).replace, folder / name)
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
