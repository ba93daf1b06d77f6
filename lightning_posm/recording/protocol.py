"""What the read stage gives, and parts of that."""

import math
from collections.abc import Iterator
from copy import copy
from typing import Any, Protocol

from torch import Tensor

from lightning_posm.audio import BLOCK
from lightning_posm.audio.blocks import shifted
from lightning_posm.audio.reading import MicrophoneFiles
from lightning_posm.errors import require


class Recording(Protocol):
    """Audio that can be read more than once, block by block.

    It may also have `devices`, recordings with their own clocks whose channels are its own, and `notices`.
    """

    sample_rate: int
    n_channels: int

    @property
    def n_samples(self) -> int:
        """It may be an estimate."""

    def blocks(self) -> Iterator[Tensor]:
        """(channels, samples), from the start."""


class Waveform:
    """A tensor (channels, samples) as a `Recording`."""

    def __init__(self, samples: Tensor, sample_rate: int) -> None:
        self.samples, self.sample_rate = samples, sample_rate
        self.n_channels, self.n_samples = samples.shape

    def blocks(self) -> Iterator[Tensor]:
        return iter(self.samples.split(BLOCK, -1))


class Trimmed:
    """`length` samples of a file from sample `start`, or all that follow it."""

    def __init__(self, file: Any, start: int, length: int | None) -> None:
        self._file, self._start, self._length = file, start, length
        self.n_samples = max(0, file.n_samples - start if length is None else min(length, file.n_samples - start))
        self.metadata = file.metadata.later_by(start)
        self.time_reference = self.metadata.time_reference

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def blocks(self) -> Iterator[Tensor]:
        left = math.inf if self._length is None else self._length
        for block in shifted(self._file.blocks(), -self._start) if left else ():
            yield block if block.shape[-1] <= left else block[:, : int(left)]
            if (left := left - block.shape[-1]) <= 0:
                return


def trim_devices(recording: MicrophoneFiles, start: float, duration: float | None) -> MicrophoneFiles:
    """The part from second `start` of the first file. The survey cuts files that may be on another clock."""
    first, trimmed = recording.devices[0], copy(recording)
    seconds = first.n_samples / first.sample_rate
    require(start < seconds or not seconds, f"--start {start:g} is past the end, at {seconds:.1f} s.")
    length = None if duration is None else round(duration * first.sample_rate)
    trimmed.devices = [
        Trimmed(file, round(start * first.sample_rate), length)
        if (file.sample_rate, file.n_samples) == (first.sample_rate, first.n_samples)
        else file
        for file in recording.devices
    ]
    return trimmed
