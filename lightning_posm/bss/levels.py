"""The power and the level of a spectrogram."""

import torch
from torch import Tensor


def power(spectrogram: Tensor) -> Tensor:
    """|x|^2, several times quicker than through `abs`."""
    return torch.addcmul(spectrogram.real.square(), spectrogram.imag, spectrogram.imag)


def level(values: Tensor) -> Tensor:
    """The RMS of each item of (batch, ..., bins, frames), which neither overflows nor underflows."""
    axes = tuple(range(1, values.ndim))
    peak = values.real.detach().abs().amax(axes, keepdim=True) + 1e-30
    scaled = values * peak.reciprocal()
    return peak * ((power(scaled) if scaled.is_complex() else scaled.square()).mean(axes, keepdim=True) + 1e-20).sqrt()
