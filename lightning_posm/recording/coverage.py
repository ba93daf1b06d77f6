"""Choosing the stretches of a long recording's excerpt, so that it holds every source, however briefly it sounds.

A signature says where the sound of one cell, a few segments, comes from. That of several sources is a blend of theirs.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lightning_posm.bss import places
from lightning_posm.recording.statistics import SEGMENTS_PER_SECOND

CELL, BLOCK = 8, 120  # segments. The noise floor is measured in each block.
FEW_ONSETS = 2.0  # in a cell and a bin
UNUSUAL = 2.0  # times the median of what the chosen cells leave unexplained


def signatures_of_a_pair(blocks: Iterable[Tensor], sample_rate: int) -> Tensor:
    """(cells, features): the mean direction of each bin's onsets, in units of how much that varies."""
    sums = []
    for block in blocks:
        outer, weights = places.onsets_of(places.spectrogram(block, sample_rate)[:, : places.N_STEADY_BINS].cpu())
        cells = torch.arange(weights.shape[-1]) * (places.FRAME_SECONDS * SEGMENTS_PER_SECOND / CELL)
        n_cells = -(-block.shape[-1] // (CELL * (sample_rate // SEGMENTS_PER_SECOND)))
        weighted = torch.cat([weights[:, None], outer * weights[:, None]], 1).movedim(-1, 0)
        sums.append(
            weighted.new_zeros(n_cells, *weighted.shape[1:]).index_add_(
                0, cells.long().clamp(max=n_cells - 1), weighted
            )
        )
    counts, directions = torch.cat(sums).tensor_split([1], -1)
    centred = (directions - counts * directions.sum(0) / (counts.sum(0) + 1e-9)) / (counts + FEW_ONSETS)
    return (centred / (centred.square().mean((0, 2), keepdim=True).sqrt() + 1e-4)).flatten(1)


def signatures_of_tracks(powers: Tensor) -> Tensor:
    """(cells, tracks) from the powers (tracks, segments): how loud each track is against what it usually hears."""
    cells = avg_pool1d(powers, CELL, ceil_mode=True).T
    shares = cells / (cells.sum(1, keepdim=True) + 1e-2 * cells.sum(1).mean())
    return (shares / (shares.amax(0) + 1e-30)).square()


def starts_of_stretches(signatures: Tensor, segments: list[int], count: int, length: int) -> list[int]:
    """Rising positions in `segments`. They are evenly spread, but up to half move to cells that no other resembles."""
    last = len(segments) - length
    starts = [k * last // (count - 1) for k in range(count)]
    cells, firsts = np.unique(np.array(segments) // CELL, return_index=True)
    left = signatures[cells.clip(max=len(signatures) - 1)].double()

    def unexplained_after(index: int) -> Tensor:
        """Takes out what one cell explains. Where it has little to say, it explains little."""
        nonlocal left
        known = left[index]
        left = left - (left @ known)[:, None] * known / (known @ known + left.square().sum(1).mean() + 1e-30)
        return left.square().sum(1)

    for start in starts[::2]:
        sizes = unexplained_after(int(np.searchsorted(firsts, start + length // 2, "right")) - 1)
    movable = list(range(1, count, 2))
    while movable and sizes.max() > UNUSUAL * sizes.median():
        index = int(sizes.argmax())
        start = int(np.clip(firsts[index] + (CELL - length) // 2, 0, last))
        nearest = movable[int(np.abs(np.array(starts)[movable] - start).argmin())]
        starts[nearest], sizes = start, unexplained_after(index)
        movable.remove(nearest)
    return sorted(set(starts))
