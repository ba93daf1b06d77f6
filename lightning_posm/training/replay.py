"""Results that cost far more than a training step, kept for later steps."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from lightning_posm.bss.tensors import map_tensors

T = TypeVar("T")


class ReplayBuffer(Generic[T]):
    """Holds tuples of tensors, and forgets the oldest beyond `n_bytes`."""

    def __init__(self, n_bytes: float) -> None:
        self.free_bytes = n_bytes
        self.kept: deque[tuple[T, int]] = deque()

    def __len__(self) -> int:
        return len(self.kept)

    def __iter__(self) -> Iterator[T]:
        return (item for item, _ in self.kept)

    def add(self, item: T) -> None:
        sizes: list[int] = []
        map_tensors(lambda tensor: sizes.append(tensor.nbytes), item)
        self.kept.append((item, sum(sizes)))
        self.free_bytes -= sum(sizes)
        while len(self.kept) > 1 and self.free_bytes < 0:
            self.free_bytes += self.kept.popleft()[1]

    def draw(self, rng: np.random.Generator) -> T:
        return self.kept[rng.integers(len(self.kept))][0]


def some_frames(available: int, count: int, rng: np.random.Generator) -> slice:
    start = int(rng.integers(max(1, available - count + 1)))
    return slice(start, start + count)
