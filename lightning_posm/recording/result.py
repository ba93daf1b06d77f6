"""What the survey stage gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import torch
from torch import Tensor

from lightning_posm.audio import reblock
from lightning_posm.recording.protocol import Recording, Waveform
from lightning_posm.recording.statistics import TICKS_PER_SECOND

STRETCH_TICKS = 16  # of a long recording's excerpt


@dataclass(frozen=True)
class Survey:
    """The aligned channels of a recording that are worth using, and all that is wrong with it."""

    recording: Recording
    channels: list[int]
    ref_mic: int  # a position in `channels`
    main: list[int]  # positions of up to one channel for each source: the reference, and those least like it
    n_samples: int
    offset: Tensor  # (channels, 1)
    level: float
    ticks: list[int]  # those that aren't digital silence
    damaged: frozenset[int] = frozenset()  # ticks that the filters should not be fitted to
    gaps: tuple[range, ...] = ()  # samples at which a microphone is missing, so that nothing can be separated
    gains: Tensor | None = None  # (channels, 1), such as a safety copy's to the level of the channel that it replaces
    ceilings: Tensor | None = None  # (channels, 1): samples past these, as `blocks` gives them, are spikes
    notices: tuple[str, ...] = ()
    coherence: float = 0.0  # between the `main` channels: near 1 if all sound comes from one direction
    twins: tuple[tuple[int, int], ...] = ()  # positions of close tracks that hear nearly the same

    @classmethod
    def as_it_is(cls, recording: Waveform, n_main: int) -> "Survey":
        """Of audio that has no faults, such as a training example. Its first channels are the main ones."""
        samples = recording.samples
        ticks = range(-(-recording.n_samples // (recording.sample_rate // TICKS_PER_SECOND)))
        level = float(samples.std(1).max()) + 1e-20
        offset = samples.new_zeros(len(samples), 1)
        return cls(
            recording,
            list(range(len(samples))),
            0,
            list(range(n_main)),
            recording.n_samples,
            offset,
            level,
            list(ticks),
        )

    def blocks(self, size: int) -> Iterator[Tensor]:
        """The channels without DC offset, and at unit level."""
        return map(self._levelled, reblock(self.recording.blocks(), size))

    def without_spikes(self, block: Tensor) -> Tensor:
        return block if self.ceilings is None else block.where(block.abs() <= self.ceilings.to(block), 0)

    @property
    def tick(self) -> int:
        """Its length in samples."""
        return self.recording.sample_rate // TICKS_PER_SECOND

    def stretches(self, seconds: float, within: range | None = None) -> list[list[int]]:
        """The ticks of `excerpt`, in runs."""
        ticks = [index for index in self.ticks if index not in self.damaged and (within is None or index in within)]
        stretches = [ticks]
        if len(ticks) > seconds * TICKS_PER_SECOND:
            count = max(2, int(seconds * TICKS_PER_SECOND / STRETCH_TICKS))
            length = max(2, min(STRETCH_TICKS, int(seconds * TICKS_PER_SECOND / count)))
            starts = (k * (len(ticks) - length) // (count - 1) for k in range(count))
            stretches = [ticks[start : start + length] for start in starts]
        return [run for stretch in stretches for run in self._unbroken(stretch)]

    def excerpt(self, seconds: float, within: range | None = None) -> Tensor:
        """Up to `seconds` of undamaged sound, without digital silences: all of it, or stretches from all over it.

        Args:
            within: The ticks to choose from. By default, all.
        """
        stretches = self.stretches(seconds, within)
        wanted = {index for stretch in stretches for index in stretch}
        ticks = enumerate(islice(reblock(self.recording.blocks(), self.tick), max(wanted) + 1))
        blocks = {index: self.without_spikes(self._levelled(block)) for index, block in ticks if index in wanted}
        parts = [torch.cat([blocks[index] for index in stretch], -1) for stretch in stretches]
        return parts[0] if len(parts) == 1 else torch.cat([_faded(part, self.tick) for part in parts], -1)

    def _levelled(self, block: Tensor) -> Tensor:
        block = (block[self.channels] - self.offset.to(block)) / self.level
        return block if self.gains is None else block * self.gains.to(block)

    def _unbroken(self, ticks: list[int]) -> list[list[int]]:
        """`ticks`, cut wherever damage was left out."""
        cuts = [n + 1 for n, index in enumerate(ticks[:-1]) if index + 1 in self.damaged]
        return [ticks[start:stop] for start, stop in pairwise([0, *cuts, len(ticks)])]


def _faded(block: Tensor, length: int) -> Tensor:
    """A cut would be a click that comes from no source's position."""
    position = torch.arange(block.shape[-1], dtype=block.dtype, device=block.device)
    return block * (torch.minimum(position, position.flip(0)) / length).clamp(max=1)
