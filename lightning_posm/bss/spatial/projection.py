"""Fitting demixing matrices by iterative projection (IP), as the paper does, or two rows at a time (IP2)."""

import torch
from torch import Tensor

from lightning_posm.bss import hermitian
from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.precision import matmul
from lightning_posm.bss.spatial.demixing import Demixer, Demixing, DemixingState

COVARIANCE_LOAD = {torch.float32: 1e-6, torch.float64: 1e-10}  # of U's trace: just above its rounding error
TINY = 1e-20


class IterativeProjection(Demixing):
    """Demixing matrices that are fitted one row at a time."""

    def update(self, mixture: Mixture, state: DemixingState, precision: Tensor) -> DemixingState:
        """In IDLMA, r stays the same from one network update to the next, and so U is computed only once."""
        is_known = state.memo is not None and state.memo[0] is precision
        memo = state.memo if state.memo and is_known else (precision, inverse_covariances(mixture, precision))
        return DemixingState(self.sweep(state.demixer, memo[1]), state.n_sources, False, memo)

    def sweep(self, demixer: Demixer, inverse_covariance: Tensor) -> Demixer:
        return iterative_projection(demixer, inverse_covariance)


class PairwiseProjection(IterativeProjection):
    """Demixing matrices that are fitted two rows at a time, which treats the sources alike."""

    def sweep(self, demixer: Demixer, inverse_covariance: Tensor) -> Demixer:
        return pairwise_projection(demixer, inverse_covariance)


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
