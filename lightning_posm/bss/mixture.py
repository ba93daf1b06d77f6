"""The mixture as the models see it, with each bin whitened.

Full-size tensors keep the input's precision. The small per-bin matrices are complex128, because microphones that are
close together make them nearly singular in the bass, and have their bins last (see `hermitian`).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import hermitian
from lightning_posm.bss.stft import STFT

QUIETEST_BIN = 1e-12  # A silent bin is scaled as if it had this share of the mean power.
WHITENING_LOAD = 1e-10


class Mixture(NamedTuple):
    """The recording with each bin whitened: x = sqrt(power) colouring white.

    Inside the iteration, every power and variance is in units of its bin's `power`. The updates are
    unchanged by that, and their guards are then independent of the recording's level and spectrum.
    """

    white: Tensor  # (batch, bins, mics, frames)
    outer: Tensor  # (batch, bins, mics^2, frames): white white^H, packed
    colouring: Tensor  # (batch, mics, mics, bins)
    power: Tensor  # (batch, 1, bins, 1), float64
    spectrogram: Tensor  # x: (batch, mics, bins, frames)
    ref_mic: int = 0  # the microphone that the stems sum to
    stft: STFT | None = None  # the transform that made x, if it is known
    first_stems: Tensor | None = None  # (batch, sources, bins, frames) at `ref_mic`, if they are roughly known
    sample_rate: int | None = None  # the rate that `stft` is meant for, if it is known


def whiten(spectrogram: Tensor) -> Mixture:
    """Whiten each bin of (batch, mics, bins, frames)."""
    x = spectrogram.transpose(1, 2).to(torch.complex128, memory_format=torch.contiguous_format)
    covariance = x @ x.mH / x.shape[-1]
    power = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    power = power + QUIETEST_BIN * power.mean(1, keepdim=True)
    power = torch.where(power > 0, power, 1.0)
    eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
    colouring = torch.linalg.cholesky_ex(covariance / power + WHITENING_LOAD * eye).L
    whitening = torch.linalg.solve_triangular(colouring, eye, upper=False)
    white = ((whitening * power.rsqrt()) @ x).to(spectrogram.dtype)
    colouring = colouring.movedim(1, -1).contiguous()
    return Mixture(white, hermitian.pack_outer(white), colouring, power.transpose(1, 2), spectrogram)


def unwhiten(mixture: Mixture, filters: Tensor) -> Tensor:
    """The matrices (batch, bins, sources, mics) that do to x what `filters` do to the whitened mixture."""
    colouring = mixture.colouring.movedim(-1, 1)
    return torch.linalg.solve_triangular(colouring, filters.movedim(-1, 1), upper=False, left=False)


def coloured(mixture: Mixture, covariances: Tensor) -> Tensor:
    """Covariances (batch, sources, bins, mics, mics) of the whitened mixture, as those of x up to each bin's power."""
    colouring = mixture.colouring.movedim(-1, 1).unsqueeze(1)
    return colouring @ covariances @ colouring.mH


def change_of_whitening(old_colouring: Tensor, new: Mixture) -> Tensor:
    """B (batch, bins, mics, mics), such that a filter W on the old whitened mixture is W B on the `new` one."""
    return torch.linalg.solve_triangular(old_colouring.movedim(-1, 1), new.colouring.movedim(-1, 1), upper=False)


def whitening_cost(mixture: Mixture) -> Tensor:
    """What turns a negative log-likelihood of the whitened mixture into one of x: (batch)."""
    n_mics, n_frames = mixture.white.shape[-2:]
    colour = 2 * mixture.colouring.diagonal(dim1=1, dim2=2).real.log().sum((1, 2))
    return n_frames * (n_mics * mixture.power.log().sum((1, 2, 3)) + colour)
