"""The one place that reads, checks and writes audio files. Audio is float32 (channels, samples)."""

import io
import os
import struct
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from lightning_posm.errors import InputError, require

BLOCK = 1 << 17
SUFFIXES = (
    ".wav .wave .bwf .rf64 .w64 .flac .aif .aiff .aifc .caf .ogg .oga .opus .mp3 .m4a .aac .wma .mp4 .m4v .mov "
    ".mkv .mka .webm .avi .mts"
).split()

_WAV_LIMIT = 2**32 - 2**16  # bytes
_PCM_SCALE = {"uint8": 2**7, "int16": 2**15, "int32": 2**31, "int64": 2**63}


class AudioFile:
    """A file's audio, known by its content and read block by block. Opening reads only the header.

    Args:
        path: Any audio or video file.
        stream: Which audio stream of a container to read.
    """

    sample_rate: int
    n_channels: int
    n_samples: int  # as the header has it: exact for PCM, an estimate or 0 for other formats

    def __init__(self, path: Path, stream: int = 0) -> None:
        self.path, self._stream = path, stream
        require(path.is_file(), f"{path}: no such file. Check the path.")
        require(path.stat().st_size, f"{path}: the file is empty. Copy it from the recorder again.")
        self._unfinished = _is_unfinished_wav(path)
        self._by_soundfile = not self._unfinished and self._open_with_soundfile()
        if not self._by_soundfile:
            with self._container() as (container, audio):
                self.sample_rate, self.n_channels = audio.rate, audio.channels
                self.n_samples = int((container.duration or 0) * audio.rate / 1e6)

    def blocks(self) -> Iterator[Tensor]:
        """The audio from its start, in blocks of `BLOCK` samples and a shorter last one."""
        return reblock(self._soundfile_blocks() if self._by_soundfile else self._container_blocks(), BLOCK)

    def read(self) -> Tensor:
        """All of the audio, checked to be there and finite."""
        blocks = list(self.blocks())
        require(blocks, f"{self.path}: the file holds no samples. Replace it.")
        audio = torch.cat(blocks, -1)
        require(audio.isfinite().all(), f"{self.path}: some samples are NaN or infinite. Export it again.")
        return audio

    def _open_with_soundfile(self) -> bool:
        try:
            with self._soundfile() as file:
                self.sample_rate, self.n_channels, self.n_samples = (file.samplerate, file.channels, file.frames)
                # libsndfile loses MP3's bit reservoir between reads, and can't read a stream of unknown length.
                return file.format != "MP3" and 0 < file.frames < 2**62
        except InputError:
            return False

    @contextmanager
    def _soundfile(self) -> Iterator[soundfile.SoundFile]:
        with self.path.open("rb") as handle:
            try:  # by descriptor, so that the name plays no part
                with soundfile.SoundFile(os.dup(handle.fileno())) as file:
                    yield file
            except soundfile.LibsndfileError as error:
                raise self._unreadable(error.error_string) from error

    def _soundfile_blocks(self) -> Iterator[Tensor]:
        with self._soundfile() as file:
            while len(block := file.read(BLOCK, dtype="float32", always_2d=True)):
                yield torch.from_numpy(block).T

    @contextmanager
    def _container(self) -> Iterator[tuple[Any, Any]]:
        import av

        # With no protocols, a playlist can't send the decoder to other files or to the network.
        options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if self._unfinished else {})
        with self.path.open("rb") as named, os.fdopen(os.dup(named.fileno()), "rb") as handle:
            try:
                with av.open(handle, "r", container_options=options, metadata_errors="ignore") as container:
                    streams = [s for s in container.streams.audio if s.codec_context and s.rate and s.channels]
                    require(len(streams) > self._stream, f"{self.path}: no audio track. Give a file with sound.")
                    yield container, streams[self._stream]
            except (av.FFmpegError, OSError) as error:
                raise self._unreadable(error.strerror) from error

    def _container_blocks(self) -> Iterator[Tensor]:
        with self._container() as (container, audio):
            # AAC pads its last frame, and only an MP4 header knows where the sound ends.
            exact = "mp4" in container.format.name and audio.duration
            remaining = round(audio.duration * audio.time_base * audio.rate) if exact else sys.maxsize
            for frame in container.decode(audio):
                require(
                    (frame.sample_rate, frame.layout.nb_channels) == (self.sample_rate, self.n_channels),
                    f"{self.path}: the rate or the channels change part way. Export it again as WAV.",
                )
                samples = frame.to_ndarray()
                samples = samples if frame.format.is_planar else samples.reshape(-1, self.n_channels).T
                samples, remaining = samples[:, :remaining], max(0, remaining - frame.samples)
                zero = 128 if samples.dtype == np.uint8 else 0
                yield torch.from_numpy((samples.astype(np.float32) - zero) / _PCM_SCALE.get(samples.dtype.name, 1))

    def _unreadable(self, reason: str | None) -> InputError:
        reason = (reason or "unknown format").rstrip(".")
        return InputError(f"{self.path}: not audio, or damaged ({reason}). Export it again as WAV or FLAC.")


class MicrophoneFiles:
    """Files that were recorded together, read as one whose channels are theirs in order."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = [AudioFile(path) for path in paths]
        first = self._files[0]
        for file in self._files:
            require(
                file.sample_rate == first.sample_rate,
                f"{file.path} is at {file.sample_rate} Hz and {first.path} at {first.sample_rate} Hz. "
                "Microphones must be recorded together, on one device.",
            )
            require(
                abs(file.n_samples - first.n_samples) <= first.sample_rate,
                f"{file.path} and {first.path} differ in length by over a second. Give files of one take.",
            )
        self.sample_rate = first.sample_rate
        self.n_channels = sum(file.n_channels for file in self._files)
        self.n_samples = max(file.n_samples for file in self._files)

    def blocks(self) -> Iterator[Tensor]:
        """As `AudioFile.blocks`. A file that ends early is followed by silence."""
        for blocks in zip_longest(*(file.blocks() for file in self._files)):
            joined = torch.zeros(self.n_channels, max(block.shape[-1] for block in blocks if block is not None))
            for rows, block in zip(joined.split([file.n_channels for file in self._files]), blocks, strict=True):
                if block is not None:
                    rows[:, : block.shape[-1]] = block
            yield joined


def _is_unfinished_wav(path: Path) -> bool:
    """Whether samples follow the end that a WAV header declares, as when the recorder crashed."""
    with path.open("rb") as file:
        header = file.read(12)
        if header[:4] not in (b"RIFF", b"RF64", b"BW64") or header[8:] != b"WAVE":
            return False
        long_size = None
        while len(chunk := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", chunk)
            start = file.tell()
            if name == b"ds64":
                long_size = int.from_bytes(file.read(16)[8:], "little")
            if name == b"data":
                size = size if long_size is None else long_size
                end = min(start + size, path.stat().st_size)
                return not any(_ends_or_has_chunk(file, offset) for offset in {end, end + size % 2})
            file.seek(start + size + size % 2)
    return False


def _ends_or_has_chunk(file: Any, offset: int) -> bool:
    remaining = file.seek(0, os.SEEK_END) - offset - 8
    file.seek(offset)
    chunk = file.read(8)
    named = all(32 <= byte < 127 for byte in chunk[:4])
    is_tag = chunk[:3] in (b"ID3", b"TAG")
    return remaining < 0 or is_tag or (named and int.from_bytes(chunk[4:], "little") <= remaining)


def reblock(blocks: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    """The same samples in blocks of `size`, and a shorter last one."""
    waiting: list[Tensor] = []
    count = 0
    for block in blocks:
        waiting.append(block)
        count += block.shape[-1]
        if count >= size:
            *whole, rest = torch.cat(waiting, -1).tensor_split(list(range(size, count + 1, size)), -1)
            yield from whole
            waiting, count = [rest], rest.shape[-1]
    if count:
        yield torch.cat(waiting, -1)


def list_audio(folder: Path) -> list[Path]:
    """The folder's own audio and video files, by name. Hidden files, such as macOS's `._` twins, are left out."""
    visible = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() in SUFFIXES)


def resample(audio: Tensor, rate: int, new_rate: int) -> Tensor:
    """Band-limited resampling along the last axis."""
    from torchaudio.functional import resample

    return resample(audio, rate, new_rate)


@contextmanager
def wav_writer(path: Path, sample_rate: int, n_channels: int, n_samples: int) -> Iterator[Any]:
    """Yield a function that appends a block to a float WAV, which can't clip. Past 4 GB the file is RF64."""
    container = "WAV" if 4 * n_channels * n_samples < _WAV_LIMIT else "RF64"

    def append(block: Tensor) -> None:
        require(block.isfinite().all(), f"{path.name}: the result is not finite. Check the model's weights.")
        file.write(block.detach().reshape(n_channels, -1).T.float().cpu().numpy())

    try:
        with (
            path.open("wb") as handle,
            soundfile.SoundFile(handle.fileno(), "w", sample_rate, n_channels, "FLOAT", None, container, False) as file,
        ):
            yield append
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that a write was whole
        raise OSError(f"could not write {path.name}. Check the free space on the disk.") from error


def write_wav(path: Path, audio: Tensor, sample_rate: int) -> None:
    """Write (samples) or (channels, samples)."""
    with wav_writer(path, sample_rate, *torch.atleast_2d(audio).shape) as append:
        append(audio)


def encode_flac(audio: Tensor, sample_rate: int) -> bytes:
    """Mono samples between -1 and 1 as a 16-bit FLAC file, for a page to play."""
    buffer = io.BytesIO()
    soundfile.write(buffer, audio.float().cpu().numpy(), sample_rate, "PCM_16", format="FLAC")
    return buffer.getvalue()
