"""The paper's spatial model: y = W x in each bin, with a microphone or more for each source.

W is fitted by iterative projection (IP), as the paper does, or two rows at a time (IP2).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import hermitian
from lightning_posm.bss.mixture import Mixture, coloured, unwhiten
from lightning_posm.bss.sources.base import Statistics, StatisticsOf
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.tensors import TINY, matmul

DIFFUSE_SHARE = 0.03  # This share of a source's power is diffuse when its rank-one covariance starts a full-rank one.
COVARIANCE_LOAD = {torch.float32: 1e-6, torch.float64: 1e-10}  # of U's trace: just above its rounding error


class Demixer(NamedTuple):
    """W and its inverse, for the whitened mixture. Rows beyond the sources span a stationary background."""

    demixing: Tensor  # (batch, outputs, mics, bins)
    mixing: Tensor  # (batch, mics, outputs, bins)

    @classmethod
    def of(cls, matrices: Tensor) -> "Demixer":
        """The demixer of the matrices W (batch, bins, outputs, mics)."""
        return cls(*(each.movedim(1, -1).contiguous() for each in (matrices, torch.linalg.inv_ex(matrices).inverse)))


class DemixingState(NamedTuple):
    demixer: Demixer
    n_sources: int
    is_identity: bool = False
    memo: tuple[Tensor, Tensor] | None = None  # a precision, and what an update has derived from it


class Demixing(SpatialModel):
    """Base of the ways to fit demixing matrices. A subclass defines `update_matrices`, or all of `update`.

    Args:
        project_back: Fit the source model to the stems as they are projected back, as the paper's listing does.
            Otherwise it is fitted to W x, as its derivation has it, and only then does no update raise the cost.
    """

    time_invariant = True

    def __init__(self, project_back: bool = False) -> None:
        super().__init__()
        self.project_back = project_back

    def update_matrices(self, x: Tensor, demixing: Tensor, weights: Tensor) -> Tensor:
        """The next W, which should not raise sum_jn |w_n^H x_j|^2 weights_nj - 2 J log|det W| in any bin.

        Args:
            x: The whitened mixture, (batch, bins, mics, frames).
            demixing: W (batch, bins, outputs, mics) in complex128, with as many outputs as microphones.
            weights: 1 / r, (batch, bins, outputs, frames).
        """
        raise NotImplementedError

    def fewest_mics(self, n_sources: int) -> int:
        return n_sources

    def start(self, mixture: Mixture, n_sources: int) -> DemixingState:
        return DemixingState(identity(mixture), n_sources, is_identity=True)

    def statistics(self, mixture: Mixture, state: DemixingState) -> StatisticsOf:
        """P doesn't depend on r, so it is computed at most once."""
        found: list[Statistics] = []

        def statistics(_: Tensor) -> Statistics:
            if not found:
                found.append(Statistics(output_power(mixture, self._filters(mixture, state))))
            return found[0]

        return statistics

    def update(self, mixture: Mixture, state: DemixingState, precision: Tensor) -> DemixingState:
        weights = weights_of_outputs(precision, mixture.white.shape[2])
        matrices = self.update_matrices(mixture.white, state.demixer.demixing.movedim(-1, 1), weights)
        return DemixingState(Demixer.of(matrices), state.n_sources)

    def stems(self, mixture: Mixture, state: DemixingState, precision: Tensor, mic: int) -> Tensor:
        return apply_filters(mixture, project_back(mixture, state.demixer, state.n_sources, mic))

    def cost(self, mixture: Mixture, state: DemixingState, precision: Tensor) -> Tensor:
        return cost(mixture, state.demixer, precision)

    def source_power(self, mixture: Mixture, state: DemixingState, precision: Tensor) -> Tensor:
        return output_power(mixture, state.demixer.demixing[:, : state.n_sources])

    def first_network_input(self, mixture: Mixture, n_sources: int) -> NetworkInput:
        return channels_as_stems(mixture, n_sources)

    def carry_over(self, state: DemixingState, change: Tensor, mixture: Mixture) -> DemixingState:
        return DemixingState(Demixer.of(state.demixer.demixing.movedim(-1, 1) @ change), state.n_sources)

    def reordered(self, state: DemixingState, order: Tensor) -> DemixingState:
        demixing, mixing = state.demixer
        background = torch.arange(state.n_sources, demixing.shape[1], device=order.device)
        order = torch.cat([order, background[:, None].expand(len(order), -1, order.shape[-1])], 1)
        demixer = Demixer(demixing.take_along_dim(order[:, :, None], 1), mixing.take_along_dim(order[:, None], 2))
        return DemixingState(demixer, state.n_sources)

    def demixing(self, mixture: Mixture, state: DemixingState, mic: int) -> Tensor:
        return unwhiten(mixture, project_back(mixture, state.demixer, state.n_sources, mic))

    def covariances(self, mixture: Mixture, state: DemixingState) -> Tensor:
        columns = state.demixer.mixing[:, :, : state.n_sources].permute(0, 2, 3, 1).unsqueeze(-1)
        columns = columns / torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
        eye = torch.eye(columns.shape[-2], dtype=columns.dtype, device=columns.device)
        return coloured(mixture, columns @ columns.mH + DIFFUSE_SHARE * eye)

    def _filters(self, mixture: Mixture, state: DemixingState) -> Tensor:
        """Those whose outputs the source model is fitted to. At the start Y = X, with no projection."""
        if self.project_back and not state.is_identity:
            return project_back(mixture, state.demixer, state.n_sources, mixture.ref_mic)
        return state.demixer.demixing[:, : state.n_sources]


def identity(mixture: Mixture) -> Demixer:
    """The demixer that is W = identity on x."""
    colouring = mixture.colouring.movedim(-1, 1)
    eye = torch.eye(colouring.shape[-1], dtype=colouring.dtype, device=colouring.device)
    whitening = torch.linalg.solve_triangular(colouring, eye, upper=False)
    return Demixer(mixture.colouring, whitening.movedim(1, -1).contiguous())


def channels_as_stems(mixture: Mixture, n_sources: int) -> NetworkInput:
    """Y = X, as Algorithm 1 starts."""
    x = mixture.spectrogram
    return NetworkInput(x[:, :n_sources], reference=x[:, mixture.ref_mic, None], is_separated=False)


def weights_of_outputs(precision: Tensor, n_outputs: int) -> Tensor:
    """1 / r as (batch, bins, outputs, frames). It is 1 for the background."""
    return pad(precision.transpose(1, 2), (0, 0, 0, n_outputs - precision.shape[1]), value=1.0)


def output_power(mixture: Mixture, filters: Tensor) -> Tensor:
    """P = |w^H x|^2 for rows w^H: (batch, sources, mics, bins) -> (batch, sources, bins, frames)."""
    packed = hermitian.pack_outer(filters.conj_physical()).movedim(-1, 1)
    packed = packed.to(mixture.outer.dtype, memory_format=torch.contiguous_format)
    return matmul(packed, mixture.outer).relu_().transpose(1, 2)  # the sum can cancel to just below zero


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


def cost(mixture: Mixture, demixer: Demixer, precision: Tensor) -> Tensor:
    """sum_ijn (log r + |w^H x|^2 / r) - 2 J sum_i log|det W|, for each item of the batch, in float64."""
    n_sources, n_frames = precision.shape[1], precision.shape[-1]
    power, precision = output_power(mixture, demixer.demixing).double(), precision.double()
    fit = (power[:, :n_sources] * precision - precision.log()).sum((1, 2, 3))
    background = power[:, n_sources:].sum((1, 2, 3))
    level = n_frames * power.shape[1] * mixture.power.log().sum((1, 2, 3))
    volume = torch.linalg.slogdet(unwhiten(mixture, demixer.demixing)).logabsdet.sum(1)
    return fit + background + level - 2 * n_frames * volume


class IterativeProjection(Demixing):
    """Demixing matrices that are fitted one row at a time."""

    def update(self, mixture: Mixture, state: DemixingState, precision: Tensor) -> DemixingState:
        """In IDLMA, r stays the same from one network update to the next, and so U is computed only once."""
        memo = state.memo
        if memo is None or memo[0] is not precision:
            memo = precision, inverse_covariances(mixture, precision)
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
