"""Training batches, drawn on the fly.

A batch is a function of (seed, rank, its number) alone. So ranks, workers and epochs never repeat each
other, and a resumed run goes on with the batches that it would have had.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lightning_posm.data.corpus import overlap
from lightning_posm.data.rooms import Room, convolve, unit_gain
from lightning_posm.data.sampling import StemSampler


@dataclass
class TrainingBatches(Dataset[dict[str, Any]]):
    sampler: StemSampler
    batch_size: int
    simulated: Sequence[Room]
    measured: Sequence[Room]
    measured_share: float
    seed: int
    rank: int
    sources: Sequence[str]  # that are trained
    fresh_every: int = field(default=1, kw_only=True)  # the batches in between have no examples

    def __getitem__(self, number: int) -> dict[str, Any]:
        """The batch's "sources" and "examples", and a "seed" for whatever else is random in its step."""
        rng = np.random.default_rng([self.seed, self.rank, number])
        seed = int(rng.integers(2**31))
        return {
            "seed": seed,
            "sources": list(self.sources),
            "examples": [] if number % self.fresh_every else self.examples(rng, number // self.fresh_every),
        }

    def examples(self, rng: np.random.Generator, number: int = 0) -> list[Any]:
        raise NotImplementedError

    def room(self, rng: np.random.Generator, n_sources: int = 0, n_mics: int = 0) -> Room:
        """A room with at least so many positions and microphones."""
        measured, simulated = (
            [room for room in rooms if room.holds(n_sources, n_mics)] for rooms in (self.measured, self.simulated)
        )
        rooms = measured if measured and (not simulated or rng.random() < self.measured_share) else simulated
        return rooms[int(rng.integers(len(rooms)))]


@dataclass
class SingleChannelBatches(TrainingBatches):
    """For each source, (batch, 2, samples): its mixture with the other instruments, and the source itself."""

    def examples(self, rng: np.random.Generator, number: int = 0) -> list[Tensor]:
        return [torch.stack([self._example(name, rng) for _ in range(self.batch_size)]) for name in self.sources]

    def _example(self, source: str, rng: np.random.Generator) -> Tensor:
        options = self.sampler.augmentation
        interferers: list[str] = []
        for name in rng.permutation(self.sampler.sources).tolist():
            is_new = not any(overlap(name, other) for other in (source, *interferers))
            if is_new and (not interferers or rng.random() < options.interferers):
                interferers.append(name)
        stems = self.sampler.draw([source, *(interferers or [source])], rng)
        if not interferers:  # in a corpus of one kind, only its level can tell the target from the other source
            stems = stems[stems.std(1).argsort(descending=True)]
        parts = torch.stack([stems[0], stems[1:].sum(0)])
        if rng.random() < options.reverb:
            parts = convolve(parts, unit_gain(self.room(rng).draw(2, rng)[:, :1]))[:, 0]
        return torch.stack([parts.sum(0), parts[0]])


def numbered_batches(batches: Dataset[Any], first: Callable[[], int], length: int, num_workers: int) -> DataLoader[Any]:
    """Each epoch has `length` batches, from number `first()` on."""
    return _loader(batches, _NextBatches(first, length), num_workers)


def split_across_ranks(items: Any, rank: int, n_ranks: int, num_workers: int) -> DataLoader[Any]:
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
