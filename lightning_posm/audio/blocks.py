"""Cutting, joining and resampling audio that comes in blocks of (channels, samples)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

BLOCK = 1 << 17
ZERO_CROSSINGS = 6  # on either side of `resample`'s kernel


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


def side_by_side(streams: Sequence[Iterable[Tensor]], n_channels: Sequence[int]) -> Iterator[Tensor]:
    """The streams' channels in order, in blocks of `BLOCK`. One that ends early is followed by silence."""
    for blocks in zip_longest(*(reblock(stream, BLOCK) for stream in streams)):
        length = max(block.shape[-1] for block in blocks if block is not None)
        filled = (torch.zeros(n, 0) if block is None else block for block, n in zip(blocks, n_channels, strict=True))
        yield blocks[0] if len(blocks) == 1 else torch.cat([pad(each, (0, length - each.shape[-1])) for each in filled])


def shifted(blocks: Iterable[Tensor], delay: int) -> Iterator[Tensor]:
    """With `delay` samples of silence in front, or without that many if it is negative."""
    for block in blocks:
        while delay > 0:
            yield block.new_zeros(len(block), min(delay, BLOCK))
            delay -= min(delay, BLOCK)
        if block.shape[-1] > -delay:
            yield block[:, -delay:]
        delay = min(0, delay + block.shape[-1])


def retimed(blocks: Iterable[Tensor], n_channels: int, rate: float, new_rate: float) -> Iterator[Tensor]:
    """Resampled by any ratio, such as that of two clocks."""
    if rate == new_rate:
        yield from blocks
        return
    import soxr

    stream = soxr.ResampleStream(rate, new_rate, n_channels)
    for block in blocks:
        yield torch.from_numpy(stream.resample_chunk(np.ascontiguousarray(block.T.numpy(), np.float32))).T
    yield torch.from_numpy(stream.resample_chunk(np.zeros((0, n_channels), np.float32), last=True)).T


def resample(audio: Tensor, rate: int, new_rate: int) -> Tensor:
    """Band-limited resampling along the last axis, by a sinc under a Hann window.

    The kernel is that of torchaudio's defaults, which can't be imported beside every build of torch. Stored
    results depend on it.
    """
    if rate == new_rate:
        return audio
    down, up = (int(each) // math.gcd(int(rate), int(new_rate)) for each in (rate, new_rate))
    cutoff = 0.99 * min(1, up / down)
    reach = math.ceil(ZERO_CROSSINGS / cutoff)
    taps, phases = torch.arange(-reach, reach + down).double(), torch.arange(up).double()[:, None] * down / up
    time = (cutoff * (taps - phases)).clamp(-ZERO_CROSSINGS, ZERO_CROSSINGS)
    kernels = cutoff * time.sinc() * (time * math.pi / (2 * ZERO_CROSSINGS)).cos().square()
    padded = pad(audio.reshape(-1, 1, audio.shape[-1]), (reach, reach + down))
    resampled = conv1d(padded, kernels[:, None].to(audio), stride=down).mT.flatten(1)
    return resampled[:, : -(-audio.shape[-1] * up // down)].reshape(*audio.shape[:-1], -1)
