"""The render stage: a fit applied to the whole recording, block by block."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_posm.recording import Survey
from lightning_posm.separator import joining
from lightning_posm.separator.blocks import block_sizes
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.sections import Section


def render(survey: Survey, sections: Sequence[Section[Fit]], device: torch.device | None) -> Iterator[Tensor]:
    """Blocks of (mics wanted, stems, samples) at the recording's level."""
    plan, done = sections[0].fit.plan, 0
    for block, result in joining.by_sections(survey, sections, _apply, block_sizes(survey, plan), device):
        yield plan.filters.restore(survey, plan, block, result, done)
        done += result.shape[-1]


def _apply(waveform: Tensor, fit: Fit) -> Tensor:
    sources = fit.filters.apply(waveform)
    sources = sources if fit.order == sorted(fit.order) else sources[:, fit.order]
    if not (owners := fit.plan.owners):
        return sources
    return torch.stack([sources[:, [owner == n for owner in owners]].sum(1) for n in range(max(owners) + 1)], 1)
