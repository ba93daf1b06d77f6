"""The read stage: a path in, blocks of samples out."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from natsort import natsorted, ns
from torch import Tensor

from lightning_posm.audio import flac, wave
from lightning_posm.audio.blocks import BLOCK, reblock
from lightning_posm.audio.decoders import Libsndfile, PyAV, UnfinishedWav
from lightning_posm.audio.metadata import Metadata
from lightning_posm.errors import InputError, require

SUFFIXES = (
    ".wav .wave .bwf .rf64 .w64 .flac .aif .aiff .aifc .caf .ogg .oga .opus .mp3 .m4a .aac .wma .mp4 .m4v .mov "
    ".mkv .mka .webm .avi .mts .mxf"
).split()


class AudioFile:
    """A file's audio, known by its content and read block by block. Opening decodes nothing.

    Args:
        path: Any audio or video file, or a pipe, which is copied to a temporary file.
        stream: Which audio stream of a container to read. By default the first, and if that is mono the others too.
            -1 is all that have the first one's rate.
    """

    sample_rate: int
    n_channels: int
    n_samples: int  # as the header has it: exact for PCM, an estimate or 0 for other formats
    time_reference: int | None  # of a Broadcast WAV or a FLAC file: its first sample, counted from midnight
    metadata: Metadata
    track_names: list[str]  # the recorder's name for each channel, or ""
    notices: list[str]

    def __init__(self, path: str | Path, stream: int | None = None) -> None:
        self.path = stored = Path(path)
        if self.path.is_fifo():
            stored = self._spool()
        require(stored.is_file(), f"{path}: no such file. Check the path.")
        require(stored.stat().st_size, f"{path}: the file is empty. Copy it from the recorder again.")
        with stored.open("rb") as file:
            self.layout = layout = wave.read_layout(file)
            self.metadata = layout.metadata if layout else flac.read_metadata(file) or Metadata()
        self.stored, self._version = stored, _version_of(stored)
        decoder: Libsndfile | UnfinishedWav | PyAV | None = None
        with suppress(InputError):
            decoder = (
                UnfinishedWav(stored, layout) if layout and layout.size_is_wrong else Libsndfile(stored, self.path)
            )
        self._decoder = decoder = decoder or PyAV(stored, self.path, stream, layout)
        self.sample_rate, self.n_channels, self.n_samples = decoder.sample_rate, decoder.n_channels, decoder.n_samples
        self.time_reference, named = self.metadata.time_reference, self.metadata.track_names()
        self.track_names = [named.get(channel, "") for channel in range(self.n_channels)]
        self.notices = []
        if isinstance(decoder, PyAV) and decoder.n_unread:
            self.notices.append(f"Left out {decoder.n_unread} of the audio tracks of {self.path.name}.")
        if isinstance(decoder, PyAV) and decoder.n_breaks:
            self.notices.append(f"Left out {decoder.n_breaks} damaged stretch(es) of {self.path.name}.")
        if isinstance(decoder, PyAV) and decoder.n_bad_pages:
            self.notices.append(
                f"{self.path.name} is damaged in {decoder.n_bad_pages} place(s), and lacks its sound there."
            )

    def blocks(self, dtype: str = "float32") -> Iterator[Tensor]:
        """The audio from its start, in blocks of `BLOCK` samples and a shorter last one.

        Args:
            dtype: "float64" keeps every bit of a 32-bit or a 64-bit file.
        """
        self._check_unchanged()
        for block in reblock(self._decoder.blocks(dtype), BLOCK):
            self._check_unchanged()
            yield block
        self._check_unchanged()

    def read(self) -> Tensor:
        """All of the audio, checked to be there and finite."""
        blocks = list(self.blocks())
        require(blocks, f"{self.path}: the file holds no samples. Replace it.")
        audio = torch.cat(blocks, -1)
        require(audio.isfinite().all(), f"{self.path}: some samples are NaN or infinite. Export it again.")
        return audio

    @contextmanager
    def container(self) -> Iterator[Any]:
        """The file as PyAV opens it, to see how it is encoded."""
        decoder = self._decoder if isinstance(self._decoder, PyAV) else PyAV(self.stored, self.path, 0, self.layout)
        with decoder.opened(decoder.parts[0]) as (container, _):
            yield container

    def _check_unchanged(self) -> None:
        require(
            _version_of(self.stored) == self._version,
            f"{self.path}: the file changed while it was being read. Wait until it is written, and try again.",
        )

    def _spool(self) -> Path:
        """A copy of the pipe's content, which lasts as long as this object: a recording is read more than once."""
        folder = Path(tempfile.mkdtemp(prefix="lightning-posm-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self.path.open("rb") as pipe, (folder / "input").open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        return folder / "input"


def _version_of(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def list_audio(folder: Path) -> list[Path]:
    """The folder's own audio and video files, in natural order, without hidden ones such as macOS's `._` twins."""
    visible = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return natsorted(
        (path for path in visible if path.suffix.lower() in SUFFIXES),
        key=lambda path: (path.stem, path.name),
        alg=ns.IGNORECASE,
    )
