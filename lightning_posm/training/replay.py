"""The full-band network's latest inputs with their references, kept in half precision for later steps."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_posm.bss.gradients import map_tensors
from lightning_posm.bss.levels import power
from lightning_posm.networks.filterbank import n_bands_of
from lightning_posm.networks.full_band_features import FullBandInput

# The bins of the same window at 8, 16, 22.05 and 44.1 kHz, with the share of the excerpts that are cut down to them.
RATES = {193: 0.2, 385: 0.1, 513: 0.05, 1025: 0.65}


class Excerpt(NamedTuple):
    given: FullBandInput
    references: Tensor  # (stems, frames, bins)
    owned: list[list[int]]  # for each reference, the network's sources that should add up to it
    reference_spectra: Tensor  # (stems, bins): the mean power over the whole example
    mixture_spectra: Tensor  # the same of the microphone, or of each close track
    error_spectra: Tensor  # the same of the error that the network left


class ReplayBuffer:
    """Keeps `n_frames` of each call, and forgets the oldest calls beyond `n_bytes`."""

    def __init__(self, n_bytes: int, n_frames: int) -> None:
        self.n_bytes, self.n_frames = n_bytes, n_frames
        self.kept: deque[tuple[Excerpt, int]] = deque()

    def __len__(self) -> int:
        return len(self.kept)

    def add(
        self, given: FullBandInput, references: Tensor, errors: Tensor, owned: list[list[int]], rng: np.random.Generator
    ) -> None:
        heard = given.heard
        unit = power(heard).mean().sqrt() + 1e-30
        frames = _some_frames(references.shape[1], self.n_frames, rng)

        def packed(tensor: Tensor) -> Tensor:
            part = tensor[:, frames]
            return torch.view_as_real(part / unit).bfloat16() if part.is_complex() else part.half()

        spectra = [power(each / unit).mean(1) for each in (references, heard, errors)]
        excerpt = Excerpt(map_tensors(packed, given), packed(references), owned, *spectra)
        sizes: list[int] = []
        map_tensors(lambda tensor: sizes.append(tensor.nbytes), excerpt)
        self.kept.append((excerpt, sum(sizes)))
        while len(self.kept) > 1 and sum(size for _, size in self.kept) > self.n_bytes:
            self.kept.popleft()

    def draw(self, n_frames: int, rng: np.random.Generator) -> Excerpt:
        """A random excerpt of a random call, now and then without its upper bands, as if it had a lower rate."""
        excerpt, _ = self.kept[rng.integers(len(self.kept))]
        frames = _some_frames(excerpt.references.shape[1], n_frames, rng)
        n_bins = int(rng.choice(list(RATES), p=list(RATES.values())))

        def unpacked(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.bfloat16:
                return torch.view_as_complex(tensor[:, frames, :n_bins].float())
            return tensor[:, frames, : n_bands_of(n_bins)].float() if tensor.dtype == torch.half else tensor[:, :n_bins]

        return map_tensors(unpacked, excerpt)


def _some_frames(available: int, count: int, rng: np.random.Generator) -> slice:
    start = int(rng.integers(max(1, available - count + 1)))
    return slice(start, start + count)
