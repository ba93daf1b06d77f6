"""The fit stage: all that is learned from a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import Iteration, movement, trust
from lightning_posm.recording import Survey
from lightning_posm.separator import fallback
from lightning_posm.separator.blocks import block_sizes
from lightning_posm.separator.plan import Filters, FirstPass, Plan
from lightning_posm.separator.sections import Search, Section

FIT_SECONDS = 120  # a section's filters don't change over time, so this much of it decides them
FIT_SAMPLES = 36_000_000  # over all channels or sources, which shortens that at the highest rates
FIT_FRAMES = 8000  # and with the shortest windows
FILTER_BYTES = 650e6  # over all sections, which limits their number where there are many microphones
BATCH_FRAMES = 1000  # over a batch's items


class Fit(NamedTuple):
    plan: Plan
    filters: Filters
    order: list[int]  # of the filters' sources, such that they continue those of the section before


def fit(
    survey: Survey,
    plan: Plan,
    device: torch.device | None = None,
    first: FirstPass | None = None,
    follows_moves: bool = True,
) -> list[Section[Fit]]:
    """A fit for each section of the recording. `first` is the whole recording's first pass, if it is made already."""
    if plan.fallback:
        first = first or next(first_passes([survey], [plan], device))
        if first.leakage > plan.tolerance:
            plan, first = plan.fallback, None
    search = Search(
        survey,
        excerpt_seconds(survey, plan),
        plan.hop,
        lambda part: _together(plan, [part.to(device)])[0],
        _most_sections(survey, plan),
    )
    sections, before = [], None
    for section in search.sections(first, follows_moves):
        order = list(range(len(plan.kinds)))
        if section.stop - section.start < survey.n_samples:
            signatures = section.fit.signatures()
            order = order if before is None else movement.same_order(before, signatures, plan.kinds)
            before = signatures[order]
        is_whole = section.fit.excerpt.shape[-1] == survey.n_samples <= block_sizes(survey, plan)[0]
        filters = plan.filters.fit(replace(section.fit, is_whole=is_whole))
        sections.append(Section(section.start, section.stop, Fit(plan, filters, order)))
    return sections


def first_passes(surveys: Sequence[Survey], plans: Sequence[Plan], device: torch.device | None) -> Iterator[FirstPass]:
    """Each recording's first pass. Neighbours that are to be treated alike, as clean ones are, share a batch."""
    excerpts = (each.excerpt(excerpt_seconds(each, plan)).to(device) for each, plan in zip(surveys, plans, strict=True))

    def kind(item: tuple[Plan, Tensor]) -> tuple:
        plan, excerpt = item
        return excerpt.shape, plan.core.settings, plan.main, plan.ref_mic

    def in_batches(alike: Iterator[tuple[Plan, Tensor]]) -> Iterator[FirstPass]:
        for plan, first in alike:
            others = islice(alike, BATCH_FRAMES * plan.hop // first.shape[-1])
            yield from _together(plan, [first, *(excerpt for _, excerpt in others)])

    for _, alike in groupby(zip(plans, excerpts, strict=True), kind):
        yield from in_batches(alike)


def excerpt_seconds(survey: Survey, plan: Plan) -> float:
    rate = survey.recording.sample_rate
    by_model = plan.filters.excerpt_share(plan) * FIT_SECONDS
    n_signals = max(len(survey.channels), len(plan.kinds))
    return min(by_model, FIT_SAMPLES / (n_signals * rate), FIT_FRAMES * plan.hop / rate)


def _most_sections(survey: Survey, plan: Plan) -> float:
    n_filters = len(plan.mics) * len(plan.kinds) * len(survey.channels)
    return FILTER_BYTES / (n_filters * plan.at_rate(plan.filter_stft).n_bins * torch.complex64.itemsize)


def _together(plan: Plan, excerpts: Sequence[Tensor]) -> list[FirstPass]:
    """The first passes of excerpts of one shape, as a batch."""
    x = torch.stack([plan.own_band(excerpt[plan.main]) for excerpt in excerpts])
    last, stems = plan.filters.separate_band(plan, x)
    leakage = fallback.leakage(last)
    return [
        FirstPass(
            _as_chosen(plan, last, item),
            excerpt,
            x[item],
            stems[item],
            plan.filters.spatial_result(plan, last, item),
            leakage[item],
        )
        for item, excerpt in enumerate(excerpts)
    ]


def _as_chosen(plan: Plan, last: Iteration, item: int) -> Plan:
    """With the settings that `alpha="auto"` has chosen, for the stages that follow."""
    nmf_leads = last.nmf_leads is not None and bool(last.nmf_leads[item])
    changes = trust.NMF_LEADING if nmf_leads else plan.core.settings.networks_leading
    return replace(plan, core=plan.core.replace(**changes)) if changes else plan
