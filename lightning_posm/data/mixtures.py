"""The fixed multichannel mixtures of validation, test and evaluation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import TypedDict

import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_posm.data.cache import CachedTrack
from lightning_posm.data.corpus import Track, overlap
from lightning_posm.data.rooms import Room, convolve, load_rooms
from lightning_posm.data.simulation import VALIDATION_SEEDS, simulated_rooms
from lightning_posm.errors import require

INSTRUMENTS = ("vocals", "bass", "drums")
EXCERPT_START, EXCERPT_SECONDS = 30, 30.0  # the paper scores seconds 30 to 60


class KnownMixture(TypedDict):
    """A mixture whose sources are known."""

    track: str
    condition: str
    sources: list[str]
    images: Tensor  # (sources, mics, samples): their sum is what the microphones heard


Recording = KnownMixture  # its released name


def check_sources(names: Iterable[str], tracks: Sequence[Track], root: Path, split: str) -> list[str]:
    """The sources that a split's `tracks` have, which must include `names`."""
    available = sorted({name for track in tracks for name in track.stems})
    require(available, f"{root} has no {split} tracks. Add some, or check the path.")
    for name in names:
        require(name in available, f"No {split} track in {root} has {name!r}. Choose from {', '.join(available)}.")
    return available


def scoring_rooms(rirs: Path | None, sample_rate: int, size: int, cache_dir: Path) -> list[Room]:
    """The rooms in `rirs`, or else the same simulated ones in every run, with `size` positions and microphones."""
    return load_rooms(rirs, sample_rate) if rirs else simulated_rooms(VALIDATION_SEEDS, sample_rate, size, cache_dir)


def default_groups(sources: Sequence[str], available: Sequence[str]) -> list[list[str]]:
    """Every pair of `sources`. A lone source is paired with each of the paper's other instruments."""
    partners = [name for name in INSTRUMENTS if name in available and name not in sources] or available
    names = {*sources, *partners} if len(sources) == 1 else set(sources)
    ordered = [name for name in INSTRUMENTS if name in names] + sorted(names - set(INSTRUMENTS))
    return [list(pair) for pair in combinations(ordered, 2) if set(pair) & set(sources) and not overlap(*pair)]


@dataclass(frozen=True)
class _Case:
    track: CachedTrack
    sources: list[str]
    condition: str
    responses: Tensor

    def reversed(self) -> "_Case":
        """The same mixture, with its sources named in the other order."""
        return _Case(self.track, self.sources[::-1], self.condition, self.responses.flip(0))


class FixedMixtures(Dataset[KnownMixture]):
    """Every group of sources, from every track that has them, in every condition of every room.

    Args:
        seconds: Length of the excerpt, which starts at second 30, or as late as the track allows.
        n_mics: By default, as many as the group has sources.
    """

    def __init__(
        self,
        tracks: Sequence[CachedTrack],
        groups: Sequence[Sequence[str]],
        rooms: Sequence[Room],
        sample_rate: int,
        seconds: float = EXCERPT_SECONDS,
        n_mics: int | None = None,
    ) -> None:
        self.sample_rate, self.n_samples = sample_rate, round(seconds * sample_rate)
        self.cases: list[_Case] = []
        for group in groups:
            mics = n_mics or len(group)
            require(min(len(group), mics) >= 2, f"{'/'.join(group)}: need 2 or more sources and microphones.")
            usable = [track for track in tracks if set(group) <= set(track.stems)]
            require(usable, f"No track to score has all of {', '.join(group)}. Add one, or change the sources.")
            for room in rooms:
                room.check(len(group), mics)
            self.cases += [
                _Case(track, list(group), f"{room.name}-{number}", room.responses[list(order[: len(group)]), :mics])
                for track in usable
                for room in rooms
                for number, order in enumerate(room.conditions, 1)
            ]

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> KnownMixture:
        case = self.cases[index]
        stems = [case.track.stems[source] for source in case.sources]
        available = min(stem.n_samples for stem in stems)
        length = min(self.n_samples, available)
        start = min(EXCERPT_START * self.sample_rate, available - length)
        images = convolve(torch.stack([stem.read(start, length) for stem in stems]), case.responses)
        return KnownMixture(track=case.track.name, condition=case.condition, sources=case.sources, images=images)

    def examples(self) -> list[KnownMixture]:
        """The first mixture of each group."""
        first = {tuple(case.sources): index for index, case in reversed(list(enumerate(self.cases)))}
        return [self[index] for index in sorted(first.values())]
