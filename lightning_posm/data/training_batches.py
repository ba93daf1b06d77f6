"""Training batches, drawn on the fly.

The loader decides who plays what, and cuts the excerpts. A `Mixer` then makes the examples on the training device.

A batch is a function of (seed, rank, its number) alone. So ranks, workers and epochs never repeat each
other, and a resumed run goes on with the batches that it would have had.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lightning_posm.bss.tensors import upload
from lightning_posm.data.corpus import overlap
from lightning_posm.data.effects import on_some
from lightning_posm.data.rooms import TrainingRooms, convolve, some_of, unit_gain
from lightning_posm.data.sampling import Excerpts, ResidentCorpus, StemSampler


@dataclass
class TrainingBatches(Dataset[dict[str, Any]]):
    """Base of the kinds of batch. A subclass defines `draw`, whose plans have `excerpts`, and `mix`."""

    sampler: StemSampler
    batch_size: int
    rooms: TrainingRooms
    seed: int
    rank: int
    sources: Sequence[str]  # that are trained
    fresh_every: int = field(default=1, kw_only=True)  # The batches in between have no examples.
    is_resident: bool = field(default=False, kw_only=True)  # The device holds the corpus, so the loader cuts nothing.

    def __getitem__(self, number: int) -> dict[str, Any]:
        """The batch's "plans" and their "excerpts", and a "seed" for whatever else is random in its step."""
        rng = np.random.default_rng([self.seed, self.rank, number])
        seed = int(rng.integers(2**31))
        plans = [] if number % self.fresh_every else self.draw(rng, number // self.fresh_every)
        return {"seed": seed, "plans": plans, "excerpts": [] if self.is_resident else list(map(self.cut, plans))}

    def draw(self, rng: np.random.Generator, number: int) -> list[Any]:
        raise NotImplementedError

    def cut(self, plan: Any) -> Tensor:
        return self.sampler.cut(plan.excerpts)

    def mix(self, plan: Any, excerpts: Tensor, rng: np.random.Generator) -> list[Any]:
        """A plan's examples, on the device of its excerpts."""
        raise NotImplementedError

    def to(self, device: torch.device) -> Self:
        """A copy that mixes on `device`."""
        return replace(self, rooms=self.rooms.to(device))


class Mixer:
    """Turns what the loader gives into a batch with "sources", "examples" and a "seed" on `device`."""

    def __init__(self, batches: TrainingBatches, device: torch.device) -> None:
        self.batches, self.device = batches.to(device), device
        self.corpus = ResidentCorpus(batches.sampler, device) if batches.is_resident else None

    def __call__(self, drawn: dict[str, Any]) -> dict[str, Any]:
        rng, examples = np.random.default_rng([drawn["seed"], 1]), []
        for n, plan in enumerate(drawn["plans"]):
            rows = self.corpus.cut(plan.excerpts) if self.corpus else drawn["excerpts"][n]
            examples += self.batches.mix(plan, rows.to(self.device, non_blocking=True), rng)
        return {"seed": drawn["seed"], "sources": list(self.batches.sources), "examples": examples}


@dataclass(frozen=True)
class _SingleChannelPlan:
    excerpts: Excerpts
    plays: np.ndarray  # (examples, players). The first player is the target
    is_ambiguous: np.ndarray  # (examples): the other player is of the same kind, so the louder one is the target


@dataclass
class SingleChannelBatches(TrainingBatches):
    """For each source, (batch, 2, samples): its mixture with the other instruments, and the source itself."""

    def draw(self, rng: np.random.Generator, number: int) -> list[_SingleChannelPlan]:
        names = self.sampler.sources
        overlaps = np.array([[overlap(first, second) for second in names] for first in names])
        targets = np.repeat([names.index(name) for name in self.sources], self.batch_size)
        line_ups, is_taken = [targets], overlaps[targets]
        lacks_interferer, examples = np.ones(len(targets), bool), np.arange(len(targets))
        for candidates in rng.random((len(names), len(targets))).argsort(0):
            is_drawn = lacks_interferer | (rng.random(len(targets)) < self.sampler.augmentation.interferers)
            joins = is_drawn & ~is_taken[examples, candidates]
            line_ups.append(np.where(joins, candidates, -1))
            is_taken, lacks_interferer = is_taken | (overlaps[candidates] & joins[:, None]), lacks_interferer & ~joins
        players = np.stack([*line_ups, np.where(lacks_interferer, targets, -1)], 1)
        return [_SingleChannelPlan(self.sampler.draw(players, rng), players >= 0, lacks_interferer)]

    def mix(self, plan: _SingleChannelPlan, excerpts: Tensor, rng: np.random.Generator) -> list[Tensor]:
        stems = self.sampler.vary(excerpts, plan.excerpts, rng)
        examples, players = plan.plays.nonzero()
        parts = stems.new_zeros(2 * len(plan.plays), stems.shape[1])
        rows = 2 * examples + (players == 0)  # Each example has a row for its interferers, then one for its target.
        parts = parts.index_add_(0, upload(rows, stems), stems).unflatten(0, (-1, 2))
        parts = on_some(parts, plan.is_ambiguous, _with_the_louder_last)
        parts = on_some(
            parts, rng.random(len(parts)) < self.sampler.augmentation.reverb, lambda x: self._in_rooms(x, rng)
        )
        parts[:, 0].add_(parts[:, 1])
        return list(parts.chunk(len(self.sources)))

    def _in_rooms(self, parts: Tensor, rng: np.random.Generator) -> Tensor:
        rooms = self.rooms.choose(len(parts), 2, 1, rng)
        positions, mics = some_of(self.rooms.n_positions[rooms], 2, rng), some_of(self.rooms.n_mics[rooms], 1, rng)
        return convolve(parts, unit_gain(self.rooms.responses(rooms[:, None], positions, mics)[:, :, None]))[:, :, 0]


def _with_the_louder_last(pairs: Tensor) -> Tensor:
    return pairs.take_along_dim(pairs.std(-1, keepdim=True).argsort(1), 1)


class MixingLoader(DataLoader[Any]):
    """Mixes each batch in the training process, as it is taken."""

    def __init__(self, dataset: Dataset[Any], mixer: Mixer, **options: Any) -> None:
        super().__init__(dataset, **options)
        self.mixer = mixer

    def __iter__(self) -> Any:
        return map(self.mixer, super().__iter__())


def numbered_batches(
    batches: Dataset[Any], mixer: Mixer, first: Callable[[], int], length: int, num_workers: int
) -> DataLoader[Any]:
    """Each epoch has `length` batches, from number `first()` on."""
    options = _options(num_workers, mixer.device)
    return MixingLoader(batches, mixer, sampler=_NextBatches(first, length), **options)


def split_across_ranks(items: Any, rank: int, n_ranks: int, num_workers: int, device: torch.device) -> DataLoader[Any]:
    """Each item once over all ranks. A rank that has run out gets empty batches."""
    padded = _Padded(items, n_ranks)
    sampler: DistributedSampler[int] = DistributedSampler(padded, n_ranks, rank, shuffle=False)
    return DataLoader(padded, sampler=sampler, **_options(num_workers, device))


def dealt(items: Sequence[dict[str, Any]], sizes: Sequence[int], n_ranks: int) -> list[dict[str, Any]]:
    """`items` and empty ones, in an order in which `split_across_ranks` gives the ranks like totals of `sizes`."""
    hands: list[list[dict[str, Any]]] = [[] for _ in range(n_ranks)]
    totals = np.zeros(n_ranks)
    for index in np.argsort(np.negative(sizes), kind="stable"):
        rank = totals.argmin()
        hands[rank].append(items[index])
        totals[rank] += sizes[index]
    return [item for turn in zip_longest(*hands, fillvalue=dict[str, Any]()) for item in turn]


def _options(num_workers: int, device: torch.device) -> dict[str, Any]:
    return {
        "batch_size": None,
        "generator": torch.Generator(),
        "num_workers": num_workers,
        "persistent_workers": num_workers > 0,
        "pin_memory": device.type == "cuda",
    }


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
