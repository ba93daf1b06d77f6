"""Overlapping triangular bands: one bin wide in the bass, and of constant relative width in the treble."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_posm.bss.tensors import matmul

N_BANDS, GROUP = 192, 12  # a spectrum with fewer bins has fewer bands, in whole groups
KNEE = 71.0  # bins. Band k is centred on bin KNEE (exp(k / KNEE) - 1), so the last is on bin 975


class Filterbank(NamedTuple):
    """The bands' weights in blocks, which leave out the zeros far from each band."""

    pooling: list[tuple[int, Tensor]]  # a first bin, and weights (bins, bands) that sum to 1 or less for each band
    spreading: list[tuple[int, Tensor]]  # a first band, and weights (bands, bins) that sum to 1 for each bin

    def pool(self, spectra: Tensor) -> Tensor:
        """(..., bins) -> each band's mean, (..., bands)."""
        return _by_blocks(spectra, self.pooling)

    def spread(self, bands: Tensor) -> Tensor:
        """(..., bands) -> (..., bins), interpolated. Bins above the last band take its value."""
        return _by_blocks(bands, self.spreading)


def centres() -> np.ndarray:
    return KNEE * np.expm1(np.arange(N_BANDS) / KNEE)


def bands_below(n_bins: float) -> int:
    return int((centres() < n_bins).sum())


def n_bands_of(n_bins: int) -> int:
    return -(-bands_below(n_bins) // GROUP) * GROUP


def filterbank(n_bins: int, like: Tensor) -> Filterbank:
    return _filterbank(n_bins, like.dtype, like.device)


@lru_cache(16)
def _filterbank(n_bins: int, dtype: torch.dtype, device: torch.device) -> Filterbank:
    n_bands, reach = n_bands_of(n_bins), int(centres()[-1]) + 16
    weights = np.stack([np.interp(np.arange(max(n_bins, reach)), centres(), peak) for peak in np.eye(N_BANDS)])
    pooling = weights[:n_bands, : min(n_bins, reach)] / weights[:n_bands, :reach].sum(1, keepdims=True)
    spreading = weights[:n_bands, :n_bins] / weights[:n_bands, :n_bins].sum(0)

    def blocks(matrix: np.ndarray, edges: list[int]) -> list[tuple[int, Tensor]]:
        found = []
        for block in (each for each in np.split(matrix, edges, 1) if each.size):
            rows = np.flatnonzero(block.any(1)) if block.any() else [0]
            found.append((int(rows[0]), torch.tensor(block[rows[0] : rows[-1] + 1], dtype=dtype, device=device)))
        return found

    with torch.inference_mode(False):  # they are kept for later calls, which may need gradients
        return Filterbank(blocks(pooling.T, [64, 112, 144, 168]), blocks(spreading, [64, 192, 384, 640]))


def _by_blocks(values: Tensor, blocks: list[tuple[int, Tensor]]) -> Tensor:
    rows = values.reshape(-1, values.shape[-1])
    products = [matmul(rows[:, first : first + len(weights)], weights) for first, weights in blocks]
    return torch.cat(products, -1).reshape(*values.shape[:-1], -1)
