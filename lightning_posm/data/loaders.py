"""The data module's loaders, which share batches and mixtures among the ranks."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler


def numbered_batches(batches: Dataset[Any], first: Callable[[], int], length: int, num_workers: int) -> DataLoader[Any]:
    """Each epoch has `length` batches, from number `first()` on."""
    return _loader(batches, _NextBatches(first, length), num_workers)


def shared_out(items: Any, rank: int, n_ranks: int, num_workers: int) -> DataLoader[Any]:
    """Each item once over all ranks. A rank that has run out gets empty batches."""
    padded = _Padded(items, n_ranks)
    return _loader(padded, DistributedSampler(padded, n_ranks, rank, shuffle=False), num_workers)


def _loader(dataset: Dataset[Any], sampler: DistributedSampler[int], num_workers: int) -> DataLoader[Any]:
    return DataLoader(
        dataset,
        None,
        sampler=sampler,
        generator=torch.Generator(),
        num_workers=num_workers,
        persistent_workers=num_workers > 0,
    )


class _NextBatches(DistributedSampler[int]):
    """The numbers of an epoch's batches. As a `DistributedSampler`, Lightning leaves it as it is."""

    def __init__(self, first: Callable[[], int], length: int) -> None:
        self.first, self.length = first, length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.first(), self.first() + self.length))

    def __len__(self) -> int:
        return self.length


class _Padded(Dataset[Any]):
    """The items, then empty batches until they divide among the ranks, so that none is counted twice."""

    def __init__(self, items: Any, n_ranks: int) -> None:
        self.items, self.n_ranks = items, n_ranks

    def __len__(self) -> int:
        return len(self.items) + -len(self.items) % self.n_ranks

    def __getitem__(self, index: int) -> Any:
        return self.items[index] if index < len(self.items) else {}
