"""Cutting, joining and resampling audio that comes in blocks of (channels, samples)."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise, zip_longest

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

BLOCK = 1 << 17


def reblock(blocks: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    """Cut the samples into blocks of `size`, and a shorter last one."""
    waiting: list[Tensor] = []
    count = 0
    for block in blocks:
        first, *others = block.tensor_split(list(range(size - count, block.shape[-1] + 1, size)), -1)
        waiting.append(first)
        count += first.shape[-1]
        if others:
            yield torch.cat(waiting, -1)
            yield from others[:-1]
            waiting, count = others[-1:], others[-1].shape[-1]
    if count:
        yield torch.cat(waiting, -1)


def side_by_side(
    streams: Sequence[Iterable[Tensor]], n_channels: Sequence[int], ends_with_first: bool = False
) -> Iterator[Tensor]:
    """The streams' channels in order, in blocks of `BLOCK`. One that ends early is followed by silence."""
    for blocks in zip_longest(*(reblock(stream, BLOCK) for stream in streams)):
        filled = [torch.zeros(n, 0) if block is None else block for block, n in zip(blocks, n_channels, strict=True)]
        length = filled[0].shape[-1] if ends_with_first else max(block.shape[-1] for block in filled)
        if not length:
            return
        yield filled[0] if len(filled) == 1 else torch.cat([pad(each, (0, length - each.shape[-1])) for each in filled])


def shifted(blocks: Iterable[Tensor], delay: int) -> Iterator[Tensor]:
    """Put `delay` samples of silence in front, or drop that many if it is negative."""
    for block in blocks:
        while delay > 0:
            yield block.new_zeros(len(block), min(delay, BLOCK))
            delay -= min(delay, BLOCK)
        if block.shape[-1] > -delay:
            yield block[:, -delay:]
        delay = min(0, delay + block.shape[-1])


def resampled(blocks: Iterable[Tensor], n_channels: int, rate: float, new_rate: float) -> Iterator[Tensor]:
    """Resample blocks by any ratio, such as that of two clocks."""
    resampler = StreamResampler(n_channels, rate, new_rate)
    yield from map(resampler.push, blocks)
    if rate != new_rate:
        yield resampler.finish()


class StreamResampler:
    """Resamples blocks that are handed over one at a time."""

    def __init__(self, n_channels: int, rate: float, new_rate: float) -> None:
        self.n_channels, self.stream = n_channels, None
        if rate != new_rate:
            import soxr

            self.stream = soxr.ResampleStream(rate, new_rate, n_channels)

    def push(self, block: Tensor, is_last: bool = False) -> Tensor:
        if self.stream is None:
            return block
        return torch.from_numpy(
            self.stream.resample_chunk(np.ascontiguousarray(block.T.numpy(), np.float32), is_last)
        ).T

    def finish(self) -> Tensor:
        return self.push(torch.zeros(self.n_channels, 0, device="cpu"), is_last=True)


class Queue:
    """Blocks, from which any number of samples can be taken at a time."""

    def __init__(self, blocks: Iterable[Tensor], n_channels: int) -> None:
        self.blocks, self.waiting = iter(blocks), torch.zeros(n_channels, 0)

    def take(self, count: int) -> Tensor:
        """The next `count` samples, or as many as are left."""
        available = self.waiting.shape[-1]
        parts = [self.waiting] if available else []
        while available < count and (block := next(self.blocks, None)) is not None:
            parts.append(block)
            available += block.shape[-1]
        joined = torch.cat(parts, -1) if len(parts) > 1 else parts[0] if parts else self.waiting
        taken, self.waiting = joined.tensor_split([count], -1)
        return taken

    def rest(self) -> Tensor:
        return self.take(2**62)


def with_delayed_copies(blocks: Iterable[Tensor], delays: Sequence[tuple[int, int]]) -> Iterator[Tensor]:
    """The channels, and below them a copy for each of `delays`: a channel, and samples that may be negative."""
    reach, before = max(abs(delay) for _, delay in delays), None
    for block, following in pairwise(chain(reblock(blocks, max(BLOCK, reach)), [None])):
        assert block is not None
        after, length = block[:, :0] if following is None else following[:, :reach], block.shape[-1]
        joined = torch.cat([block.new_zeros(len(block), reach) if before is None else before, block, after], -1)
        joined = pad(joined, (0, reach - after.shape[-1]))
        yield torch.cat([block, *(joined[row, None, reach - delay :][:, :length] for row, delay in delays)])
        before = joined[:, length : length + reach]


def with_gaps(blocks: Iterable[Tensor], gaps: Sequence[tuple[int, int]]) -> Iterator[Tensor]:
    """Put silence into the blocks. Each of `gaps` is the sample before which it goes, and its length."""
    done = 0
    for block in blocks:
        inside = [(at - done, length) for at, length in gaps if done <= at < done + block.shape[-1]]
        first, *others = block.tensor_split([at for at, _ in inside], -1)
        done += block.shape[-1]
        yield torch.cat([first, *(pad(part, (n, 0)) for part, (_, n) in zip(others, inside, strict=True))], -1)
