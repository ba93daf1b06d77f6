"""The fit stage: all that is learned from a recording, in sections between the moments at which somebody moves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import Settings
from lightning_posm.recording import Survey
from lightning_posm.recording.statistics import SEGMENTS_PER_SECOND
from lightning_posm.recording.surveying import STRETCH_SEGMENTS
from lightning_posm.separator import candidates, movement
from lightning_posm.separator.candidates import Result, Trial
from lightning_posm.separator.filters.plan import Attempt, FirstPass, Plan
from lightning_posm.separator.filters.turns import TurnsPlan

FIT_SECONDS = 120  # A section's filters don't change over time, so this much of it decides them.
FIT_SAMPLES = 36_000_000  # The excerpt is shorter if it would have more samples over all channels or sources,
FIT_FRAMES = 8000  # or more frames.
FILTER_BYTES = 650e6  # The memory of all sections' filters limits their number where there are many microphones.
BATCH_FRAMES = 1000  # The items of a batch have at most so many together.
BLOCK_BYTES = 24e6  # A block's samples take this much. Rendering it takes about twenty times as much.
BLOCK_FRAMES, MARGIN_FRAMES = 160, 6  # the longest block, and the most context on either side of it
LEAST_BLOCK_FRAMES, LEAST_MARGIN_FRAMES = 16, 5
SHORTEST = 6 * SEGMENTS_PER_SECOND  # A section has at least this much sound.
MOST_SECTIONS = 64  # A stretch of less than this share of the take isn't cut again.
WINDOW = 600 * SEGMENTS_PER_SECOND  # A longer take's excerpt is too sparse to show a short absence.


@dataclass(frozen=True)
class Section:
    """The filters for some samples of a recording, and how they were found."""

    start: int  # in samples at the rate of the filters
    stop: int
    spatial_model: str  # its class's name
    settings: Settings  # of the attempt that was taken
    trials: list[Trial]  # the second attempts that were made
    filters: Any
    order: list[int]  # of the filters' sources, such that they continue those of the section before
    borrowed: dict[int, int] = field(default_factory=dict)  # stems that come from another's place for a while


@dataclass(frozen=True)
class Fit:
    """What has been learned from a recording, and a record of what was chosen. `describe` puts that into words."""

    survey: Survey
    sources: list[str]  # the names of the stems or tracks
    sections: list[Section]
    images: bool = False  # whether the filters give the stems at every microphone
    took_fallback: bool = False  # whether the filters are those of the plan's `fallback`
    decimation: int = 1  # the filters work at the recording's rate over this

    def describe(self) -> list[str]:
        """A few sentences for each section."""
        rate, lines = self.survey.recording.sample_rate / self.decimation, []
        for section in self.sections:
            settings = section.settings
            words = (
                f"From {section.start / rate:.1f} to {section.stop / rate:.1f} s: {section.spatial_model} on the "
                f"channels {', '.join(str(self.survey.channels[n]) for n in self.survey.main)}, with "
                f"{settings.n_outer} network update(s), each followed by {settings.n_inner} iteration(s), "
                f"the NMF weighted by alpha {settings.nmf_weight:g}, activity by gamma {settings.gamma:g}, "
                f"and a post-filter of {settings.post_filter or 0:g}, for {', '.join(self.sources)}."
            )
            for name, reason, is_taken in section.trials:
                words += f" Tried again with {name}, since {reason}, and {'took' if is_taken else 'dropped'} that."
            lines.append(words)
        return lines


class _Chosen(NamedTuple):
    """The best attempt at an excerpt."""

    plan: Plan
    first: FirstPass
    trials: list[Trial]


def fit_sections(
    survey: Survey, plan: Plan, device: torch.device | None, follows_moves: bool, attempt: Attempt | None = None
) -> tuple[list[Section], bool]:
    """The sections, and whether they follow the plan's fallback. `attempt` is the whole recording's, if it is made."""
    chosen = _choose(plan, attempt or plan.attempts([survey.excerpt(excerpt_seconds(survey, plan)).to(device)])[0])
    del attempt  # its tensors are large
    # All sections have the same sources, so the fallback is decided on once.
    took_fallback = bool(chosen.plan.owners)
    plan = chosen.plan if took_fallback else replace(plan, fallback=None)
    search = _Search(survey, plan, device, excerpt_seconds(survey, plan))
    sections, before, of_the_take = [], None, chosen.trials[-1:] if took_fallback else []
    for segments, (own_plan, first, trials) in search.sections(chosen, _most_sections(survey, plan) * follows_moves):
        start, stop = segments.start * survey.segment, min(segments.stop * survey.segment, survey.n_samples)
        order = list(range(len(plan.kinds)))
        if stop - start < survey.n_samples:
            signatures = movement.signatures(first.x.detach()[[0, -1]], first.stems.detach())
            order = order if before is None else movement.same_order(before, signatures, plan.kinds)
            before, trials = signatures[order], [*of_the_take, *trials]
        is_whole = first.excerpt.shape[-1] == survey.n_samples <= block_sizes(survey, plan)[0]
        model, settings = type(own_plan.core.spatial_model).__name__, own_plan.core.settings.with_fixed_alpha()
        filters, borrowed = own_plan.fit(first, is_whole), own_plan.borrowed_places(first, order)
        sections.append(Section(start, stop, model, settings, trials, filters, order, borrowed))
    return sections, took_fallback


def first_attempts(surveys: Sequence[Survey], plans: Sequence[Plan], device: torch.device | None) -> Iterator[Attempt]:
    """Each recording's first attempt. Neighbours that are to be treated alike, as clean ones are, share a batch."""
    excerpts = (each.excerpt(excerpt_seconds(each, plan)).to(device) for each, plan in zip(surveys, plans, strict=True))

    def kind(item: tuple[Plan, Tensor]) -> tuple:
        plan, excerpt = item
        return excerpt.shape, plan.core.settings, plan.main, plan.ref_mic, isinstance(plan, TurnsPlan) and id(plan)

    for _, alike in groupby(zip(plans, excerpts, strict=True), kind):
        for plan, first in alike:
            others = islice(alike, BATCH_FRAMES * plan.hop // first.shape[-1])  # noqa: B031 (it takes the next ones)
            yield from plan.attempts([first, *(excerpt for _, excerpt in others)])


def excerpt_seconds(survey: Survey, plan: Plan) -> float:
    rate, n_signals = survey.recording.sample_rate, max(len(survey.rows), len(plan.kinds))
    return min(plan.excerpt_share * FIT_SECONDS, FIT_SAMPLES / (n_signals * rate), FIT_FRAMES * plan.hop / rate)


def block_sizes(survey: Survey, plan: Plan) -> tuple[int, int]:
    """The length in samples of the blocks that are rendered at once, and that of the context on either side."""
    affordable = int(BLOCK_BYTES / (4 * plan.hop * plan.n_signals))
    longest = max(LEAST_BLOCK_FRAMES, min(BLOCK_FRAMES, affordable))
    margin = max(LEAST_MARGIN_FRAMES, min(MARGIN_FRAMES, affordable // 13))
    n_frames = math.ceil(survey.n_samples / plan.hop)
    return plan.hop * math.ceil(n_frames / math.ceil(n_frames / longest)), plan.hop * margin


def _choose(plan: Plan, attempt: Attempt) -> _Chosen:
    best, trials = candidates.best_of(Result(plan, attempt))
    return _Chosen(best.plan, best.plan.first_pass(best.attempt), trials)


def _most_sections(survey: Survey, plan: Plan) -> float:
    n_filters = len(plan.mics) * len(plan.kinds) * len(survey.channels)
    return FILTER_BYTES / (n_filters * plan.at_rate(plan.filter_stft).n_bins * torch.complex64.itemsize)


@dataclass(frozen=True)
class _Search:
    """Finds the sections of a take, by excerpts of up to `seconds`. Times are numbers of the survey's segments."""

    survey: Survey
    plan: Plan
    device: torch.device | None
    seconds: float

    def sections(self, of_the_whole: _Chosen, most: float) -> Iterator[tuple[range, _Chosen]]:
        """The segments of each section in order, with the best attempt at its own excerpt."""
        whole = range(-(-self.survey.n_samples // self.survey.segment))
        waiting, count = [whole], 1
        while waiting:
            segments = waiting.pop()
            chosen = of_the_whole if segments == whole else self._separate(segments)
            may_cut = len(segments) > len(whole) / MOST_SECTIONS and count + 1 <= most
            cut = self._cut(segments, chosen) if may_cut else None
            if cut is None:
                yield segments, chosen
            else:
                waiting += [range(cut, segments.stop), range(segments.start, cut)]
                count += 1

    def _cut(self, segments: range, chosen: _Chosen) -> int | None:
        """The segment from which something is different, if anything is."""
        window, cut = segments, self._change(segments, chosen)
        if len(segments) > WINDOW:
            for start in segments[: -WINDOW // 2 : WINDOW // 2]:
                if cut is None:
                    window = range(start, min(start + WINDOW, segments.stop))
                    cut = self._change(window)
        length = int(self.seconds * SEGMENTS_PER_SECOND)
        while cut and len(window) > length:  # its excerpt had gaps, so look more closely
            reach = max(length // 2, min(2 * STRETCH_SEGMENTS * len(window) // length, len(window) // 3))
            window = range(max(cut - reach, segments.start), min(cut + reach, segments.stop))
            cut = self._change(window, is_certain=True) or cut
        return cut

    def _change(self, segments: range, chosen: _Chosen | None = None, is_certain: bool = False) -> int | None:
        """The segment at which one excerpt of `segments` shows a move, as exactly as that excerpt allows."""
        heard = [index for stretch in self.survey.stretches(self.seconds, segments) for index in stretch]
        if len(heard) < 2 * SHORTEST:
            return None
        frames_per_segment = self.survey.segment / self.plan.hop
        votes = self.plan.votes((chosen or self._separate(segments)).first)
        change = movement.largest_change(votes, round(SHORTEST * frames_per_segment))
        if change is None or not (is_certain or change.is_a_move):
            return None
        position = min(max(round((change.frame - 0.5) / frames_per_segment), SHORTEST), len(heard) - SHORTEST)
        return (heard[position - 1] + 1 + heard[position]) // 2

    def _separate(self, segments: range) -> _Chosen:
        excerpt = self.survey.excerpt(self.seconds, segments).to(self.device)
        return _choose(self.plan, self.plan.attempts([excerpt])[0])
