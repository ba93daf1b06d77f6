"""The decoders: libsndfile, which is quickest for plain samples, and PyAV for all else."""

import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from lightning_posm.audio import parts, wave
from lightning_posm.audio.blocks import BLOCK, shifted, side_by_side
from lightning_posm.errors import InputError, require

# It mishandles MP3's bit reservoir, Ogg's chains and order of channels, and Wave64's floats.
MISREAD_BY_LIBSNDFILE = ("MP3", "OGG", "W64")
SHORTEST_GAP, LONGEST_GAP = 0.06, 60.0  # A gap of so many seconds in an Ogg stream is filled with silence.
_RAW_SUBTYPES: dict[tuple[int, float], str] = {
    (wave.PCM, 1): "PCM_U8",
    (wave.FLOATS, 4): "FLOAT",
    (wave.FLOATS, 8): "DOUBLE",
}
_RAW_SUBTYPES |= {(wave.PCM, size): f"PCM_{8 * size}" for size in (2, 3, 4)}
_PCM_SCALE = {"uint8": 2**7, "int16": 2**15, "int32": 2**31, "int64": 2**63}
EVERY_STREAM = -1


class Libsndfile:
    """Raises `InputError` for a file that it can't be trusted with."""

    def __init__(self, path: Path, name: Path) -> None:
        self._path, self._name = path, name
        with _mapped(path) as data:
            require(not parts.is_mp3(data), "an MP3, about which its decoder would print warnings")
        with self._open() as file:
            self.sample_rate, self.n_channels, self.n_samples = file.samplerate, file.channels, file.frames
            require(file.format not in MISREAD_BY_LIBSNDFILE and 0 < file.frames < 2**62, "of unknown length")

    def blocks(self, dtype: str) -> Iterator[Tensor]:
        with self._open() as file:
            while len(block := file.read(BLOCK, dtype=dtype, always_2d=True)):
                yield torch.from_numpy(block).T

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        with self._path.open("rb") as handle:
            try:  # by descriptor, so that the name plays no part
                with soundfile.SoundFile(os.dup(handle.fileno())) as file:
                    yield file
            except soundfile.LibsndfileError as error:
                raise _unreadable(self._name, error.error_string) from error


class UnfinishedWav:
    """The plain samples of a WAV whose header has the wrong size, read to their end."""

    def __init__(self, path: Path, layout: wave.Layout) -> None:
        self._path, self._layout = path, layout
        self._subtype = _RAW_SUBTYPES.get((layout.tag, layout.frame_bytes / (layout.n_channels or 1)))
        require(self._subtype and layout.sample_rate, "not plain samples")
        self.sample_rate, self.n_channels, self.n_samples = layout.sample_rate, layout.n_channels, layout.n_samples

    def blocks(self, dtype: str) -> Iterator[Tensor]:
        with self._path.open("rb") as handle:
            window = parts.Window(handle, range(self._layout.start, self._layout.end))
            with soundfile.SoundFile(
                window, "r", self.sample_rate, self.n_channels, self._subtype, "LITTLE", "RAW"
            ) as file:
                while len(block := file.read(BLOCK, dtype=dtype, always_2d=True)):
                    yield torch.from_numpy(block).T


class PyAV:
    """One audio stream, or all that share the first one's rate. None asks for all only if the first is mono."""

    def __init__(self, path: Path, name: Path, stream: int | None, layout: wave.Layout | None) -> None:
        self._path, self._name = path, name
        # With no protocols, a playlist can't send the decoder to other files or to the network.
        self._options = {"protocol_whitelist": "none"}
        with _mapped(path) as data:
            frames, self.n_breaks = parts.mp3_parts(data)
            links = parts.ogg_parts(data)
            self.n_bad_pages = parts.bad_ogg_pages(data) if links else 0
            self.parts = frames or links or [range(len(data))]
        self._format = "mp3" if frames else None
        if layout and layout.size_is_wrong:
            self._options["ignore_length"], self.parts = "1", [range(layout.end)]

        with self.opened(self.parts[0]) as (container, streams):
            index = max(stream or 0, 0)
            require(len(streams) > index, f"{name}: no audio track. Give a file with sound.")
            first = streams[index]
            alike = [n for n, each in enumerate(streams) if each.rate == first.rate]
            chosen = alike if stream == EVERY_STREAM or (stream is None and first.channels == 1) else [index]
            self.n_unread = len(streams) - len(chosen) if stream in (None, EVERY_STREAM) else 0
            starts = [(streams[n].start_time or 0) * streams[n].time_base * first.rate for n in chosen]
            self._tracks = [
                (n, streams[n].channels, round(at - starts[0])) for n, at in zip(chosen, starts, strict=True)
            ]
            self.sample_rate, self.n_channels = first.rate, sum(channels for _, channels, _ in self._tracks)
            seconds = (container.duration or 0) / 1e6 * sum(map(len, self.parts)) / len(self.parts[0])
            self.n_samples = layout.n_samples if layout and layout.size_is_wrong else round(seconds * first.rate)

    def blocks(self, dtype: str) -> Iterator[Tensor]:
        tracks = [shifted(self._decode(index, channels, dtype), delay) for index, channels, delay in self._tracks]
        return side_by_side(tracks, [channels for _, channels, _ in self._tracks])

    def _decode(self, index: int, n_channels: int, dtype: str) -> Iterator[Tensor]:
        changes = f"{self._name}: the rate or the channels change part way. Export it again as WAV."
        for part in self.parts:
            with self.opened(part) as (container, streams):
                require(index < len(streams), changes)
                audio = streams[index]
                # AAC pads its last frame, and only an MP4 header knows where the sound ends.
                exact = "mp4" in container.format.name and audio.duration
                remaining = round(audio.duration * audio.time_base * audio.rate) if exact else sys.maxsize
                expected = None  # the next frame's time
                for frame in container.decode(audio):
                    gap = 0.0 if None in (frame.time, expected) else frame.time - expected
                    if self.n_bad_pages and SHORTEST_GAP < gap < LONGEST_GAP:
                        yield torch.zeros(n_channels, round(gap * self.sample_rate))
                    expected = None if frame.time is None else frame.time + frame.samples / self.sample_rate
                    require((frame.sample_rate, frame.layout.nb_channels) == (self.sample_rate, n_channels), changes)
                    samples = frame.to_ndarray()
                    samples = samples if frame.format.is_planar else samples.reshape(-1, n_channels).T
                    samples, remaining = samples[:, :remaining], max(0, remaining - frame.samples)
                    zero = 128 if samples.dtype == np.uint8 else 0
                    yield torch.from_numpy((samples.astype(dtype) - zero) / _PCM_SCALE.get(samples.dtype.name, 1))

    @contextmanager
    def opened(self, part: range) -> Iterator[tuple[Any, list[Any]]]:
        """The container, and its audio streams."""
        import av

        with self._path.open("rb") as file:
            try:
                options: dict[str, Any] = {"container_options": self._options, "metadata_errors": "ignore"}
                # Where it can seek, it looks for more chunks among the samples that a wrong size leaves out.
                window = parts.Window(file, part, seekable="ignore_length" not in self._options)
                with av.open(window, "r", self._format, **options) as container:
                    yield container, [s for s in container.streams.audio if s.codec_context and s.rate and s.channels]
            except (av.FFmpegError, OSError) as error:
                raise _unreadable(self._name, error.strerror) from error


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _unreadable(name: Path, reason: str | None) -> InputError:
    reason = (reason or "unknown format").rstrip(".")
    return InputError(f"{name}: not audio, or damaged ({reason}). Export it again as WAV or FLAC.")
