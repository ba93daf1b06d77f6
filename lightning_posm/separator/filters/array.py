"""What the filters of a microphone array share."""

import torch
from torch import Tensor

from lightning_posm.bss.levels import power
from lightning_posm.recording import Survey, sounding
from lightning_posm.separator.plan import Filters, Plan

GAP_FADE = 0.25  # seconds


class ArrayFilters(Filters):
    """Their stems sum to each microphone."""

    @staticmethod
    def restore(survey: Survey, plan: Plan, block: Tensor, result: Tensor, start: int) -> Tensor:
        """The stems share equally what isn't separated: spikes, ultrasound, and where a microphone is missing."""
        if survey.gaps or survey.ceilings is not None or plan.decimation > 1:
            result = result * _outside(survey.gaps, start, result, GAP_FADE * survey.recording.sample_rate)
            result = result + (block[plan.mics, None] - result.sum(1, keepdim=True)) / result.shape[1]
        return result * survey.level


def sounding_frames(spectrogram: Tensor) -> Tensor:
    """Of (channels, bins, frames). Digital silence would skew the networks' idea of the level."""
    return sounding(power(spectrogram.detach()).sum((0, 1)))


def _outside(gaps: tuple[range, ...], start: int, like: Tensor, fade: float) -> Tensor:
    """Gains for the samples from `start` on: 0 within a gap, and rising to 1 away from it."""
    position = torch.arange(start, start + like.shape[-1], device=like.device)
    gains = like.new_ones(like.shape[-1])
    for gap in gaps:
        gains = gains * (torch.maximum(gap.start - position, position - gap.stop) / fade).clamp(0, 1)
    return gains
