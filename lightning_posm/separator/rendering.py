"""The render stage: a fit applied to the whole recording, block by block."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lightning_posm.audio.blocks import BLOCK, Queue
from lightning_posm.recording import Survey, decimation
from lightning_posm.separator import joining
from lightning_posm.separator.blocks import block_sizes
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.plan import Plan
from lightning_posm.separator.sections import Section


def render(survey: Survey, sections: Sequence[Section[Fit]], device: torch.device | None) -> Iterator[Tensor]:
    """Blocks of (mics wanted, stems, samples) at the recording's level."""
    plan, done = sections[0].fit.plan, 0
    working = decimation.decimated(survey, plan.decimation)
    blocks = joining.by_sections(working, sections, _apply, block_sizes(working, plan), device)
    if plan.decimation > 1:
        blocks = _at_the_recordings_rate(survey, (result for _, result in blocks), plan, device)
    for block, result in blocks:
        yield plan.filters.restore(survey, plan, block, result, done)
        done += result.shape[-1]


def _at_the_recordings_rate(
    survey: Survey, results: Iterable[Tensor], plan: Plan, device: torch.device | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of the recording, each with its part of the decimated `results`."""
    recorded = Queue(survey.blocks(BLOCK), len(survey.channels))
    shape = len(plan.mics), max(plan.owners) + 1 if plan.owners else len(plan.kinds)
    for result in decimation.interpolated(results, shape, plan.decimation, survey.n_samples):
        yield recorded.take(result.shape[-1]).to(device), result.to(device)


def _apply(waveform: Tensor, fit: Fit) -> Tensor:
    sources = fit.filters.apply(waveform)
    sources = sources if fit.order == sorted(fit.order) else sources[:, fit.order]
    if not (owners := fit.plan.owners):
        return sources
    return torch.stack([sources[:, [owner == n for owner in owners]].sum(1) for n in range(max(owners) + 1)], 1)
