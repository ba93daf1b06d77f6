"""The fixed multichannel mixtures of validation, test and evaluation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, cycle, product
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_posm.data.cache import AnyStem, CachedTrack
from lightning_posm.data.corpus import Track, overlap
from lightning_posm.data.excerpts import PAPER_SECONDS, Excerpt, choose_excerpt
from lightning_posm.data.rooms import Room, convolve, load_rooms
from lightning_posm.data.simulation import VALIDATION_SEEDS, simulated_rooms
from lightning_posm.errors import require
from lightning_posm.names import kind, numbered

INSTRUMENTS = ("vocals", "bass", "drums")
RECORDED = "recorded"  # the condition of a real recording with all of its sources


class KnownMixture(TypedDict):
    """A mixture whose sources are known."""

    track: str
    condition: str
    sources: list[str]
    images: Tensor  # (sources, mics, samples): each source as the microphones heard it
    sample_rate: int
    noise: NotRequired[Tensor]  # (mics, samples): whatever else they heard, which isn't scored


def heard(mixture: KnownMixture) -> Tensor:
    """(mics, samples): what the microphones heard."""
    return mixture["images"].sum(0) + mixture.get("noise", 0)


def folder_of(mixture: KnownMixture) -> Path:
    """Where `predict` writes a mixture's stems, and where `evaluate` looks for another program's."""
    if mixture["condition"] == RECORDED:
        return Path(mixture["track"])
    return Path(mixture["track"], f"{'-'.join(mixture['sources'])} {mixture['condition']}")


def check_sources(names: Iterable[str], tracks: Sequence[Track], root: Path, split: str) -> list[str]:
    """The sources that a split's `tracks` have, which must include `names`."""
    available = sorted(
        {each for name in {name for track in tracks for name in track.sources} for each in (name, kind(name))}
    )
    require(available, f"{root} has no {split} tracks. Add some, or check the path.")
    for name in names:
        require(name in available, f"No {split} track in {root} has {name!r}. Choose from {', '.join(available)}.")
    return available


def scoring_rooms(rirs: Path | None, sample_rate: int, size: int, cache_dir: Path) -> list[Room]:
    """The rooms in `rirs`, or else the same simulated ones in every run, with `size` positions and microphones."""
    return load_rooms(rirs, sample_rate) if rirs else simulated_rooms(VALIDATION_SEEDS, sample_rate, size, cache_dir)


def default_groups(sources: Sequence[str], available: Sequence[str]) -> list[list[str]]:
    """Every pair of `sources`. A lone source is paired with each of the paper's other instruments.

    In a corpus of one kind of source, that source is paired with itself.
    """
    if len(sources) == 1 and {kind(name) for name in available} == set(sources):
        return [[sources[0]] * 2]
    partners = [name for name in INSTRUMENTS if name in available and name not in sources] or available
    names = {*sources, *partners} if len(sources) == 1 else set(sources)
    ordered = [name for name in INSTRUMENTS if name in names] + sorted(names - set(INSTRUMENTS))
    return [list(pair) for pair in combinations(ordered, 2) if set(pair) & set(sources) and not overlap(*pair)]


class Mixtures(Dataset[KnownMixture]):
    """A fixed set of mixtures to score."""

    def __len__(self) -> int:
        raise NotImplementedError

    def groups(self) -> list[Sequence[str]]:
        """Each mixture's sources."""
        raise NotImplementedError

    def sample_rates(self) -> list[int]:
        raise NotImplementedError

    def identity(self) -> dict[str, list[Any]]:
        """What tells these "mixtures", their "rooms" and any "excerpts" that aren't the paper's from any others."""
        raise NotImplementedError

    def examples(self) -> list[KnownMixture]:
        """The first mixture of each group."""
        first = {tuple(group): index for index, group in reversed(list(enumerate(self.groups())))}
        return [self[index] for index in sorted(first.values())]


@dataclass(frozen=True)
class _Case:
    players: list[tuple[CachedTrack, AnyStem]]
    sources: list[str]
    condition: str
    responses: Tensor
    length: int

    @property
    def track(self) -> CachedTrack:
        return self.players[0][0]

    @property
    def stems(self) -> list[AnyStem]:
        return [stem for _, stem in self.players]

    @cached_property
    def excerpt(self) -> Excerpt:
        return choose_excerpt(self.players, self.length, min(stem.n_samples for stem in self.stems))

    def reversed(self) -> "_Case":
        """This mixture, with its sources named in the other order."""
        return _Case(self.players[::-1], self.sources[::-1], self.condition, self.responses.flip(0), self.length)


def _line_ups(tracks: Sequence[CachedTrack], group: Sequence[str]) -> list[list[tuple[CachedTrack, AnyStem]]]:
    """The stems of `group` from each track that has them all, or if none has, from different tracks in turn."""
    whole = [track for track in tracks if set(numbered(group)) <= set(track.stems)]
    if whole:
        return [[(track, track.stems[name]) for name in numbered(group)] for track in whole]
    having = {name: [track for track in tracks if name in track.stems] for name in group}
    for name, found in having.items():
        require(
            len(found) >= group.count(name),
            f"{'/'.join(group)} needs {group.count(name)} track(s) with {name}. Add some.",
        )
    turns = [(name, group[:n].count(name)) for n, name in enumerate(group)]
    line_ups = []
    for index in range(len(having[group[0]])):
        chosen = [(having[name][(index + turn) % len(having[name])], name) for name, turn in turns]
        line_ups.append([(track, track.stems[name]) for track, name in chosen])
    return line_ups


class FixedMixtures(Mixtures):
    """Every group of sources, from every track that has them, in every condition of every room.

    Sources that no track has together, such as two talkers, come from different tracks.

    Args:
        seconds: Length of the excerpt: see `choose_excerpt`. A source that rests throughout it is silent.
        n_mics: By default, as many as the group has sources.
        in_turn: Each condition gets only one line-up of each group, and the line-ups take turns.
    """

    def __init__(
        self,
        tracks: Sequence[CachedTrack],
        groups: Sequence[Sequence[str]],
        rooms: Sequence[Room],
        sample_rate: int,
        seconds: float = PAPER_SECONDS,
        n_mics: int | None = None,
        in_turn: bool = False,
    ) -> None:
        self.sample_rate, self.n_samples = sample_rate, round(seconds * sample_rate)
        self.cases: list[_Case] = []
        for group in groups:
            mics = n_mics or len(group)
            require(min(len(group), mics) >= 2, f"{'/'.join(group)}: need 2 or more sources and microphones.")
            for room in rooms:
                room.check(len(group), mics)
            conditions = [
                (f"{room.name}-{number}", room.responses[list(order[: len(group)]), :mics])
                for room in rooms
                for number, order in enumerate(room.conditions, 1)
            ]
            line_ups = _line_ups(tracks, group)
            pairs = zip(cycle(line_ups), conditions) if in_turn else product(line_ups, conditions)
            self.cases += [_Case(players, list(group), *condition, self.n_samples) for players, condition in pairs]

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> KnownMixture:
        case = self.cases[index]
        dry = torch.stack([stem.read(case.excerpt.start, case.excerpt.length) for stem in case.stems])
        dry[torch.tensor(case.excerpt.resting)] = 0
        images = convolve(dry, case.responses)
        return KnownMixture(
            track=case.track.name,
            condition=case.condition,
            sources=case.sources,
            images=images,
            sample_rate=self.sample_rate,
        )

    def groups(self) -> list[Sequence[str]]:
        return [case.sources for case in self.cases]

    def sample_rates(self) -> list[int]:
        return [self.sample_rate]

    def identity(self) -> dict[str, list[Any]]:
        return {
            "mixtures": [(case.track.name, case.sources, [stem.digest for stem in case.stems]) for case in self.cases],
            "excerpts": [
                (index, case.excerpt.start, case.excerpt.resting)
                for index, case in enumerate(self.cases)
                if case.excerpt.is_moved or any(case.excerpt.resting)
            ],
            "rooms": [
                (case.condition, case.responses.shape[:2], f"{case.responses.norm():.3g}") for case in self.cases
            ],
        }
