"""Choosing the excerpt of a track that is scored, so that all of its sources sound in it."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.data.cache import SILENCE_FLOOR, AnyStem, CachedTrack
from lightning_posm.data.in_place import BLOCKS_PER_SECOND

PAPER_START, PAPER_SECONDS = 30, 30.0  # the paper scores seconds 30 to 60
RESTING = 10**-2.5  # A source with less than this share of the loudest one's power holds only dither or bleed.
LEAST_SHARE = 0.2  # The paper's excerpt is kept if every source sounds for this share of it.


class Excerpt(NamedTuple):
    start: int
    length: int
    resting: tuple[bool, ...]  # for each stem
    is_moved: bool  # whether it starts elsewhere than the paper's


def choose_excerpt(players: Sequence[tuple[CachedTrack, AnyStem]], length: int, available: int) -> Excerpt:
    """The paper's excerpt of `length` samples, or if a source rests there, the one in which they all sound the most.

    Args:
        players: Each stem, with the track whose other stems may bleed into it.
        available: The samples to choose from.
    """
    rate = players[0][1].sample_rate
    block, length = rate // BLOCKS_PER_SECOND, min(length, available)
    start = min(PAPER_START * rate, available - length)
    n_blocks, width = max(1, available // block), max(1, length // block)
    levels = torch.stack([_level(track, stem, n_blocks) for track, stem in players])
    shares = (levels > 1).double().unfold(1, width, 1).mean(-1)  # (stems, first blocks)
    first = min(start // block, shares.shape[1] - 1)
    ever_sounds = shares.amax(1) > 0
    least = shares[ever_sounds].amin(0) if ever_sounds.any() else shares[0]
    is_moved = bool(least[first] < min(LEAST_SHARE, float(least.max())))
    if is_moved:
        first = int(least.argmax())
        start = min(first * block, available - length)
    resting = levels[:, first : first + width].mean(1) < 1
    return Excerpt(start, length, tuple(resting.tolist()), is_moved)


def _level(track: CachedTrack, stem: AnyStem, n_blocks: int) -> Tensor:
    """The stem's power in each block, over that from which it sounds."""
    loudest = max(float(_block_powers(each).mean()) for each in track.stems.values())
    powers = _block_powers(stem)[:n_blocks]
    return torch.nn.functional.pad(powers, (0, n_blocks - len(powers))) / max(RESTING * loudest, SILENCE_FLOOR)


@cache
def _block_powers(stem: AnyStem) -> Tensor:
    samples, block = stem.read(0, stem.n_samples), stem.sample_rate // BLOCKS_PER_SECOND
    first_microphone = samples[0] if samples.ndim > 1 else samples
    return torch.stack([part.var(correction=0) for part in first_microphone.split(block)]).double()
