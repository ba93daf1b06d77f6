"""The read stage: paths in, a recording out."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from lightning_posm.audio import wave
from lightning_posm.audio.blocks import BLOCK, reblock, retimed, side_by_side
from lightning_posm.audio.decoders import Libsndfile, PyAV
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
    """

    sample_rate: int
    n_channels: int
    n_samples: int  # as the header has it: exact for PCM, an estimate or 0 for other formats
    time_reference: int | None  # of a Broadcast WAV: its first sample, counted from midnight
    track_names: list[str]  # the recorder's name for each channel, or ""
    notices: list[str]

    def __init__(self, path: str | Path, stream: int | None = None) -> None:
        self.path = stored = Path(path)
        if self.path.is_fifo():
            stored = self._spool()
        require(stored.is_file(), f"{path}: no such file. Check the path.")
        require(stored.stat().st_size, f"{path}: the file is empty. Copy it from the recorder again.")
        with stored.open("rb") as file:
            layout = wave.read_layout(file)
        decoder: Libsndfile | PyAV | None = None
        if not (layout and layout.size_is_wrong):
            with suppress(InputError):
                decoder = Libsndfile(stored, self.path)
        self._decoder = decoder = decoder or PyAV(stored, self.path, stream, layout)
        self.sample_rate, self.n_channels, self.n_samples = decoder.sample_rate, decoder.n_channels, decoder.n_samples
        self.time_reference = layout.time_reference if layout else None
        self.track_names = [layout.track_names.get(channel, "") if layout else "" for channel in range(self.n_channels)]
        n_breaks = decoder.n_breaks if isinstance(decoder, PyAV) else 0
        self.notices = [f"Left out {n_breaks} damaged stretch(es) of {self.path.name}."] if n_breaks else []

    def blocks(self) -> Iterator[Tensor]:
        """The audio from its start, in blocks of `BLOCK` samples and a shorter last one."""
        yield from reblock(self._decoder.blocks(), BLOCK)

    def read(self) -> Tensor:
        """All of the audio, checked to be there and finite."""
        blocks = list(self.blocks())
        require(blocks, f"{self.path}: the file holds no samples. Replace it.")
        audio = torch.cat(blocks, -1)
        require(audio.isfinite().all(), f"{self.path}: some samples are NaN or infinite. Export it again.")
        return audio

    def _spool(self) -> Path:
        """A copy of the pipe's content, which lasts as long as this object: a recording is read more than once."""
        folder = Path(tempfile.mkdtemp(prefix="lightning-posm-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self.path.open("rb") as pipe, (folder / "input").open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        return folder / "input"


class MicrophoneFiles:
    """Files of one take, read as one whose channels are theirs in order, at the first one's rate.

    They are taken to start together. The survey measures whether they do, from `devices`.
    """

    def __init__(self, paths: Sequence[str | Path]) -> None:
        self.devices = [AudioFile(path) for path in paths]
        first = self.devices[0]
        self.sample_rate, self.time_reference = first.sample_rate, first.time_reference
        self.n_channels = sum(file.n_channels for file in self.devices)
        self.n_samples = max(file.n_samples * first.sample_rate // file.sample_rate for file in self.devices)
        self.track_names = [name for file in self.devices for name in file.track_names]
        self.notices = [notice for file in self.devices for notice in file.notices]

    def blocks(self) -> Iterator[Tensor]:
        """As `AudioFile.blocks`. A file that ends early is followed by silence."""
        each = [retimed(file.blocks(), file.n_channels, file.sample_rate, self.sample_rate) for file in self.devices]
        return side_by_side(each, [file.n_channels for file in self.devices])


def list_audio(folder: Path) -> list[Path]:
    """The folder's own audio and video files, by name. Hidden files, such as macOS's `._` twins, are left out."""
    visible = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() in SUFFIXES)
