"""What the read stage gives."""

from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from lightning_posm.audio import BLOCK


class Recording(Protocol):
    """Audio that can be read more than once, block by block.

    It may also have `devices`, recordings with their own clocks whose channels are its own, and `notices`.
    """

    sample_rate: int
    n_channels: int
    n_samples: int  # may be an estimate

    def blocks(self) -> Iterator[Tensor]:
        """(channels, samples), from the start."""


class Waveform:
    """A tensor (channels, samples) as a `Recording`."""

    def __init__(self, samples: Tensor, sample_rate: int) -> None:
        self.samples, self.sample_rate = samples, sample_rate
        self.n_channels, self.n_samples = samples.shape

    def blocks(self) -> Iterator[Tensor]:
        return iter(self.samples.split(BLOCK, -1))
