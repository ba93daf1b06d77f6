"""The render stage: a fit applied to the whole recording, block by block."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_posm.recording import Survey
from lightning_posm.separator import joining
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.plan import Plan
from lightning_posm.separator.sections import Section

BLOCK_FRAMES, MARGIN_FRAMES = 160, 12  # a block, and the context on either side of it


def render(survey: Survey, sections: Sequence[Section[Fit]], device: torch.device | None) -> Iterator[Tensor]:
    """Blocks of (mics wanted, stems, samples) at the recording's level."""
    plan, done = sections[0].fit.plan, 0
    for block, result in joining.by_sections(survey, sections, _apply, block_sizes(survey, plan), device):
        yield plan.filters.restore(survey, plan, block, result, done)
        done += result.shape[-1]


def block_sizes(survey: Survey, plan: Plan) -> tuple[int, int]:
    """In samples: of blocks that are about equally long, and of their margins."""
    n_frames = math.ceil(survey.n_samples / plan.hop)
    return plan.hop * math.ceil(n_frames / math.ceil(n_frames / BLOCK_FRAMES)), plan.hop * MARGIN_FRAMES


def _apply(waveform: Tensor, fit: Fit) -> Tensor:
    sources = fit.filters.apply(waveform)
    sources = sources if fit.order == sorted(fit.order) else sources[:, fit.order]
    if not (owners := fit.plan.owners):
        return sources
    return torch.stack([sources[:, [owner == n for owner in owners]].sum(1) for n in range(max(owners) + 1)], 1)
