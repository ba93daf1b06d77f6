"""Cutting a take where somebody has moved."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from lightning_posm.bss import movement
from lightning_posm.recording import STRETCH_TICKS, TICKS_PER_SECOND, Survey

SHORTEST = 6 * TICKS_PER_SECOND  # of sound, in a section
MOST_SECTIONS = 64  # a stretch of less than this share of the take isn't cut again
WINDOW = 600 * TICKS_PER_SECOND  # a longer take's excerpt is too sparse to show a short absence

F_co = TypeVar("F_co", covariant=True)


@dataclass(frozen=True)
class Section(Generic[F_co]):
    """A fit, and the samples that it serves."""

    start: int
    stop: int
    fit: F_co


class HasVotes(Protocol):
    """A first separation of an excerpt."""

    def votes(self) -> movement.Votes: ...


D = TypeVar("D", bound=HasVotes)


@dataclass(frozen=True)
class Search(Generic[D]):
    """Finds sections in excerpts of up to `seconds`, for each of which `separate` gives frames `hop` samples apart."""

    survey: Survey
    seconds: float
    hop: int
    separate: Callable[[Tensor], D]
    most: float = math.inf  # sections

    def sections(self, first: D | None = None, follows_moves: bool = True) -> Iterator[Section[D]]:
        """In order, each with the first pass of its own excerpt. `first` is the whole recording's, if it is made."""
        survey = self.survey
        whole = range(-(-survey.n_samples // survey.tick))
        waiting, count = [whole], 1
        while waiting:
            ticks = waiting.pop()
            first = first or self._first_pass(ticks)
            may_cut = follows_moves and len(ticks) > len(whole) / MOST_SECTIONS and count + 1 <= self.most
            cut = self._cut(ticks, first) if may_cut else None
            if cut is None:
                yield Section(ticks.start * survey.tick, min(ticks.stop * survey.tick, survey.n_samples), first)
            else:
                waiting += [range(cut, ticks.stop), range(ticks.start, cut)]
                count += 1
            first = None

    def _cut(self, ticks: range, first: D) -> int | None:
        """The tick from which something is different, if anything is."""
        window, cut = ticks, self._change(ticks, first)
        for start in ticks[: -WINDOW // 2 : WINDOW // 2] if len(ticks) > WINDOW else ():
            if cut is None:
                cut = self._change(window := range(start, min(start + WINDOW, ticks.stop)))
        length = int(self.seconds * TICKS_PER_SECOND)
        while cut and len(window) > length:  # its excerpt had gaps: look more closely
            reach = max(length // 2, min(2 * STRETCH_TICKS * len(window) // length, len(window) // 3))
            window = range(max(cut - reach, ticks.start), min(cut + reach, ticks.stop))
            cut = self._change(window, is_certain=True) or cut
        return cut

    def _change(self, ticks: range, first: D | None = None, is_certain: bool = False) -> int | None:
        """The same by one excerpt of `ticks`, and only as exact as that allows."""
        heard = [index for stretch in self.survey.stretches(self.seconds, ticks) for index in stretch]
        if len(heard) < 2 * SHORTEST:
            return None
        frames_per_tick = self.survey.tick / self.hop
        change = movement.largest_change((first or self._first_pass(ticks)).votes(), round(SHORTEST * frames_per_tick))
        if change is None or not (is_certain or change.is_a_move):
            return None
        position = min(max(round((change.frame - 0.5) / frames_per_tick), SHORTEST), len(heard) - SHORTEST)
        return (heard[position - 1] + 1 + heard[position]) // 2

    def _first_pass(self, ticks: range) -> D:
        return self.separate(self.survey.excerpt(self.seconds, ticks))
