"""The algebra of each bin: whitening, iterative projection and projection back.

Full-size tensors keep the input's precision. The small per-bin matrices are complex128, because close
microphones make them nearly singular in the bass, and have their bins last (see `hermitian`).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import hermitian
from lightning_posm.bss.precision import matmul

QUIETEST_BIN = 1e-12  # of the mean power: a silent bin is scaled as if it were this loud
WHITENING_LOAD = 1e-10
COVARIANCE_LOAD = {torch.float32: 1e-6, torch.float64: 1e-10}  # of U's trace: just above its rounding error
TINY = 1e-20


class Mixture(NamedTuple):
    """The recording with each bin whitened: x = sqrt(power) colouring white.

    Inside the iteration, every power and variance is in units of its bin's `power`. The updates are
    unchanged by that, and their guards are then independent of the recording's level and spectrum.
    """

    white: Tensor  # (batch, bins, mics, frames)
    outer: Tensor  # (batch, bins, mics^2, frames): white white^H, packed
    colouring: Tensor  # (batch, mics, mics, bins)
    power: Tensor  # (batch, 1, bins, 1), float64


class Demixer(NamedTuple):
    """W and its inverse, for the whitened mixture. Rows beyond the sources span the background."""

    demixing: Tensor  # (batch, outputs, mics, bins)
    mixing: Tensor  # (batch, mics, outputs, bins)


def whiten(spectrogram: Tensor) -> tuple[Mixture, Demixer]:
    """(batch, mics, bins, frames) -> the whitened mixture, and the demixer that is W = identity on x."""
    x = spectrogram.transpose(1, 2).to(torch.complex128, memory_format=torch.contiguous_format)
    covariance = x @ x.mH / x.shape[-1]
    power = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    power = power + QUIETEST_BIN * power.mean(1, keepdim=True)
    power = torch.where(power > 0, power, 1.0)
    eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
    colouring = torch.linalg.cholesky_ex(covariance / power + WHITENING_LOAD * eye).L
    whitening = torch.linalg.solve_triangular(colouring, eye, upper=False)
    white = ((whitening * power.rsqrt()) @ x).to(spectrogram.dtype)
    colouring, whitening = (matrix.movedim(1, -1).contiguous() for matrix in (colouring, whitening))
    mixture = Mixture(white, hermitian.pack_outer(white), colouring, power.transpose(1, 2))
    return mixture, Demixer(colouring, whitening)


def output_power(mixture: Mixture, filters: Tensor) -> Tensor:
    """P = |w^H x|^2 for rows w^H: (batch, sources, mics, bins) -> (batch, sources, bins, frames)."""
    packed = hermitian.pack_outer(filters.conj_physical()).movedim(-1, 1)
    packed = packed.to(mixture.outer.dtype, memory_format=torch.contiguous_format)
    return matmul(packed, mixture.outer).relu_().transpose(1, 2)  # the sum can cancel to just below zero


def inverse_covariances(mixture: Mixture, precision: Tensor) -> Tensor:
    """U^-1, where U = (1 / J) sum_j x x^H / r.

    1 / r is (batch, sources, bins, frames), and the result (batch, sources, mics, mics, bins).
    """
    n_frames = mixture.white.shape[-1]
    packed = matmul(precision.transpose(1, 2), mixture.outer.mT).movedim(1, -1)
    packed = packed.to(torch.float64, memory_format=torch.contiguous_format) / n_frames
    return hermitian.inverse(hermitian.loaded(packed, COVARIANCE_LOAD[precision.dtype], TINY))


def iterative_projection(demixer: Demixer, inverse_covariance: Tensor) -> Demixer:
    """One sweep of IP. For each n in turn: w = (W U)^-1 e_n, then w /= sqrt(w^H U w).

    With A = W^-1 that is w = U^-1 a_n / sqrt(a_n^H U^-1 a_n), and A follows by a rank-one update.
    Outputs beyond the sources model a stationary background, whose U is the identity once whitened.
    """
    A, inverses, rows = demixer.mixing, inverse_covariance.unbind(1), []
    for n in range(A.shape[1]):
        a = A[:, :, n]
        w = (inverses[n] * a.unsqueeze(1)).sum(2) if n < len(inverses) else a
        row = w.conj_physical()
        gains = (row.unsqueeze(2) * A).sum(1)
        scale = gains[:, n, None].real.rsqrt().to(A.dtype)
        rows.append(row * scale)
        a = a * scale
        A = torch.addcmul(A, a.unsqueeze(2), (gains * scale).unsqueeze(1), value=-1)
        A[:, :, n] = a
    return Demixer(torch.stack(rows, 1), A)


def pairwise_projection(demixer: Demixer, inverse_covariance: Tensor) -> Demixer:
    """One sweep of IP2, over the pairs (0, 1), (1, 2) and so on round to 0.

    With B = (a_m a_n) and G = B^H U^-1 B, w = U^-1 B h, where h_m and h_n are the generalised eigenvectors of G_m and
    G_n for the larger and the smaller eigenvalue.
    """
    W, A = (matrices.movedim(-1, 1) for matrices in demixer)
    rows, size = list(W.unbind(2)), W.shape[-1]
    inverses = list(inverse_covariance.movedim(-1, 2).unbind(1))
    inverses += [torch.eye(size, dtype=W.dtype, device=W.device)] * (size - len(inverses))
    for m in range(size if size > 2 else 1):
        pair = m, (m + 1) % size
        B = torch.stack([A[..., n] for n in pair], -1)
        spans = [inverses[n] @ B for n in pair]
        grams = [B.mH @ span for span in spans]
        for n, span, gram, h in zip(pair, spans, grams, _generalised_eigenvectors(*grams), strict=True):
            rows[n] = (span @ h * (h.mH @ gram @ h).real.rsqrt())[..., 0].conj_physical()
        W = torch.stack(rows, 2)
        A = torch.linalg.inv_ex(W).inverse
    return Demixer(W.movedim(1, -1), A.movedim(1, -1))


def _generalised_eigenvectors(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """h (..., 2, 1) with first h = lambda second h, the larger lambda first. Where the two tie, they stay finite."""
    eye = torch.eye(2, dtype=first.dtype, device=first.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(second).L, eye, upper=False)
    a, c, _, b = (root @ first @ root.mH).flatten(-2).unbind(-1)
    half = (a - b).real / 2
    radius = (half.square() + (c * c.conj()).real + TINY * (a + b).real.square()).sqrt()
    reach = (half.abs() + radius).to(c.dtype)
    top, bottom = torch.where(half >= 0, reach, c), torch.where(half >= 0, c.conj(), reach)
    return (root.mH @ torch.stack([top, -bottom.conj(), bottom, top.conj()], -1).unflatten(-1, (2, 2))).split(1, -1)


def project_back(mixture: Mixture, demixer: Demixer, n_sources: int, mic: int) -> Tensor:
    """diag(d) W with d = (W^T)^-1 e_mic: filters (batch, sources, mics, bins) whose outputs sum to `mic`.

    With spare microphones, the background is shared among the sources by their power in each bin.
    """
    d = (mixture.colouring[:, mic, :, None] * demixer.mixing).sum(1)
    filters = d.unsqueeze(2) * demixer.demixing
    if n_sources == filters.shape[1]:
        return filters
    sources, background = filters[:, :n_sources], filters[:, n_sources:].sum(1, keepdim=True)
    power = (sources * sources.conj()).real.sum(2, keepdim=True) + TINY
    return sources + background * (power / power.sum(1, keepdim=True))


def apply_filters(mixture: Mixture, filters: Tensor) -> Tensor:
    """y = W x at the recording's level: (batch, sources, mics, bins) -> (batch, sources, bins, frames)."""
    scaled = filters.movedim(-1, 1) * mixture.power.transpose(1, 2).sqrt()
    return matmul(scaled.to(mixture.white.dtype, memory_format=torch.contiguous_format), mixture.white).transpose(1, 2)


def unwhiten(mixture: Mixture, filters: Tensor) -> Tensor:
    """The matrices (batch, bins, sources, mics) that do to x what `filters` do to the whitened mixture."""
    colouring = mixture.colouring.movedim(-1, 1)
    return torch.linalg.solve_triangular(colouring, filters.movedim(-1, 1), upper=False, left=False)


def carried_over(demixer: Demixer, old: Mixture, new: Mixture) -> Demixer:
    """The same W on x, for another whitening."""
    demixing = unwhiten(old, demixer.demixing) @ new.colouring.movedim(-1, 1)
    return Demixer(*(each.movedim(1, -1).contiguous() for each in (demixing, torch.linalg.inv_ex(demixing).inverse)))


def coloured(mixture: Mixture, covariances: Tensor) -> Tensor:
    """Covariances (batch, sources, bins, mics, mics) of the whitened mixture, as those of x up to each bin's power."""
    colouring = mixture.colouring.movedim(-1, 1).unsqueeze(1)
    return colouring @ covariances @ colouring.mH


def whitened(mixture: Mixture, covariances: Tensor) -> Tensor:
    """The inverse of `coloured`."""
    colouring = mixture.colouring.movedim(-1, 1).unsqueeze(1)
    half = torch.linalg.solve_triangular(colouring, covariances.to(colouring.dtype), upper=False)
    return torch.linalg.solve_triangular(colouring, half.mH, upper=False)


def cost(mixture: Mixture, demixer: Demixer, precision: Tensor) -> Tensor:
    """sum_ijn (log r + |w^H x|^2 / r) - 2 J sum_i log|det W|, for each item of the batch, in float64."""
    n_sources, n_frames = precision.shape[1], precision.shape[-1]
    power, precision = output_power(mixture, demixer.demixing).double(), precision.double()
    fit = (power[:, :n_sources] * precision - precision.log()).sum((1, 2, 3))
    background = power[:, n_sources:].sum((1, 2, 3))
    level = n_frames * power.shape[1] * mixture.power.log().sum((1, 2, 3))
    volume = torch.linalg.slogdet(unwhiten(mixture, demixer.demixing)).logabsdet.sum(1)
    return fit + background + level - 2 * n_frames * volume
