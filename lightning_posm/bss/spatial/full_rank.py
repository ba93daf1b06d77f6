"""The full-rank spatial model, which takes any number of sources on any number of microphones.

Source n has a covariance G_in in each bin (Duong, Vincent and Gribonval 2010), and

    X = sum_n r_n G_n      z = X^-1 x      cost = sum_ij (x^H z + log det X)

All of it is for the whitened mixture. Matrices are packed (see `hermitian`), so sums over sources or frames are real
matrix products.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import hermitian
from lightning_posm.bss.mixture import Mixture, coloured, whitening_cost
from lightning_posm.bss.sources.base import Statistics, StatisticsOf
from lightning_posm.bss.sources.network_input import Beams, NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.tensors import matmul

# Guards. A load is a share of the matrix's trace, added to its diagonal.
MIXTURE_LOAD, SUM_LOAD, COVARIANCE_LOAD = 1e-5, 1e-6, 1e-4
DAMPING = 0.02  # Damping each update of G keeps G where a bin is silent.
TINY = 1e-9


class Covariances(NamedTuple):
    packed: Tensor  # G: (batch, sources, mics^2, bins), float64


class Posterior(NamedTuple):
    """What every update needs, for each bin and frame: (batch, bins, ..., frames)."""

    real: Tensor  # of z: mics
    imag: Tensor
    outer: Tensor  # z z^H: mics^2
    inverse: Tensor  # X^-1: mics^2


class FullRank(SpatialModel):
    """A spatial covariance for each source, which also holds reverberation and width."""

    def start(self, mixture: Mixture, n_sources: int) -> Covariances:
        """The identity."""
        n_batch, n_bins, n_mics, _ = mixture.white.shape
        eye = torch.eye(n_mics, dtype=torch.float64, device=mixture.white.device)
        return Covariances(eye.reshape(-1, 1).expand(n_batch, n_sources, -1, n_bins))

    def statistics(self, mixture: Mixture, state: Covariances) -> StatisticsOf:
        """In the paper's updates, a r^2 takes the place of P, and b r^2 that of r."""

        def statistics(precision: Tensor) -> Statistics:
            r = precision.reciprocal()
            a, b = _traces(state, posterior(mixture, state, r))
            squared = r * r
            return Statistics(a * squared, b * squared)

        return statistics

    def update(self, mixture: Mixture, state: Covariances, precision: Tensor) -> Covariances:
        r = precision.reciprocal()
        return update_covariances(state, posterior(mixture, state, r), r)

    def stems(self, mixture: Mixture, state: Covariances, precision: Tensor, mic: int) -> Tensor:
        r = precision.reciprocal()
        return _stems(mixture, state, posterior(mixture, state, r), r, mic)

    def cost(self, mixture: Mixture, state: Covariances, precision: Tensor) -> Tensor:
        inverse = posterior(mixture, state, precision.reciprocal()).inverse.double()
        volume = torch.linalg.slogdet(hermitian.unpack(inverse).movedim(-1, 2)).logabsdet.sum((1, 2))
        return (inverse * mixture.outer).sum((1, 2, 3)) - volume + whitening_cost(mixture)

    def normalise(self, mixture: Mixture, state: Covariances) -> tuple[Covariances, Tensor]:
        gain = _gain(mixture, state, mixture.ref_mic)
        return Covariances(state.packed / gain), gain.mT

    def network_input(self, mixture: Mixture, state: Covariances, precision: Tensor) -> NetworkInput:
        """The input also has each source's beamformer, whose power is a / b^2 where the model expects 1 / b.

        With a rank-one source for each microphone, those two are P and r.
        """
        r = precision.reciprocal()
        given = posterior(mixture, state, r)
        a, b = _traces(state, given)
        expected = _gain(mixture, state, mixture.ref_mic).mT.to(b.dtype) / b
        beams = Beams(expected * a / b, expected, mixture.power)
        return NetworkInput(_stems(mixture, state, given, r, mixture.ref_mic), mixture.spectrogram, beams=beams)

    def carry_over(self, state: Covariances, change: Tensor, mixture: Mixture) -> Covariances:
        inverse = torch.linalg.inv_ex(change).inverse.unsqueeze(1)
        return _at_unit_trace(inverse @ hermitian.unpack(state.packed).movedim(-1, 2) @ inverse.mH)

    def reordered(self, state: Covariances, order: Tensor) -> Covariances:
        return Covariances(state.packed.take_along_dim(order.unsqueeze(2), 1))

    def covariances(self, mixture: Mixture, state: Covariances) -> Tensor:
        return coloured(mixture, hermitian.unpack(state.packed).movedim(-1, 2))


def _at_unit_trace(covariances: Tensor) -> Covariances:
    packed = hermitian.pack(covariances.movedim(2, -1))
    return Covariances(hermitian.loaded(packed / (hermitian.trace(packed) + 1e-100), COVARIANCE_LOAD, TINY))


def posterior(mixture: Mixture, covariances: Covariances, r: Tensor) -> Posterior:
    """X^-1 and z = X^-1 x."""
    X = matmul(_by_bin(covariances.packed, r.dtype).mT, r.transpose(1, 2))
    if X.shape[-2] == 4:
        return _posterior_of_two(mixture.white, X)
    inverse = hermitian.inverse(hermitian.loaded(X, MIXTURE_LOAD, TINY))
    z = (inverse * mixture.white.unsqueeze(-3)).sum(-2)
    return Posterior(z.real, z.imag, hermitian.pack_outer(z), hermitian.pack(inverse))


def _posterior_of_two(white: Tensor, X: Tensor) -> Posterior:
    """The posterior for two microphones in real arithmetic, with X = [[p, u + iv], [u - iv, q]]."""
    p, upper, lower, q = X.unbind(-2)
    load = (p + q).mul_(MIXTURE_LOAD).add_(TINY)
    p, q, u, v = p + load, q + load, (upper + lower).mul_(0.5), (upper - lower).mul_(0.5)
    scale = (p * q).addcmul_(u, u, value=-1).addcmul_(v, v, value=-1).reciprocal()
    p, q, u, v = p * scale, q * scale, u * scale, v * scale
    (x0, x1), (y0, y1) = (part.contiguous().unbind(-2) for part in (white.real, white.imag))
    re0, im0 = (q * x0).addcmul_(u, x1, value=-1).addcmul_(v, y1), (q * y0).addcmul_(u, y1, value=-1)
    re1, im1 = (p * x1).addcmul_(u, x0, value=-1), (p * y1).addcmul_(u, y0, value=-1).addcmul_(v, x0)
    im0, re1 = im0.addcmul_(v, x1, value=-1), re1.addcmul_(v, y0, value=-1)
    along, across = (re0 * re1).addcmul_(im0, im1), (im0 * re1).addcmul_(re0, im1, value=-1)
    outer = (re0 * re0).addcmul_(im0, im0), along + across, along - across, (re1 * re1).addcmul_(im1, im1)
    parts = (re0, re1), (im0, im1), outer, (q, -(u + v), v - u, p)
    return Posterior(*(torch.stack(each, -2) for each in parts))


def update_covariances(covariances: Covariances, given: Posterior, r: Tensor) -> Covariances:
    """G becomes the solution of G' B G' = G A G, with A = sum_j r z z^H and B = sum_j r X^-1.

    That minimises a bound on the cost (Sawada et al. 2013). Unlike an EM step, it isn't slow for a quiet source.
    """
    A, B = (matmul(r.transpose(1, 2), each.mT).movedim(1, -1).double().contiguous() for each in given[2:])
    A, B = (hermitian.loaded(each + DAMPING * B, SUM_LOAD, 1e-30) for each in (A, B))
    G = hermitian.solve_riccati(B, hermitian.sandwich(covariances.packed, A))
    return Covariances(hermitian.loaded(G, COVARIANCE_LOAD, 0))


def _stems(mixture: Mixture, covariances: Covariances, given: Posterior, r: Tensor, mic: int) -> Tensor:
    """r G z at `mic`. What the load leaves over is shared out."""
    row = mixture.colouring[:, mic] * mixture.power[..., 0].sqrt()
    filters = _by_bin((row[:, None, :, None] * hermitian.unpack(covariances.packed)).sum(2), mixture.white.dtype)
    separated = matmul(filters, torch.complex(given.real, given.imag)).transpose(1, 2) * r
    return separated + (mixture.spectrogram[:, mic, None] - separated.sum(1, keepdim=True)) / r.shape[1]


def _traces(covariances: Covariances, given: Posterior) -> tuple[Tensor, Tensor]:
    """a = z^H G z and b = tr(X^-1 G): (batch, sources, bins, frames). Their sums can cancel to just below zero."""
    G = _by_bin(covariances.packed, given.outer.dtype)
    return matmul(G, given.outer).relu_().transpose(1, 2), matmul(G, given.inverse).clamp(min=1e-12).transpose(1, 2)


def _gain(mixture: Mixture, covariances: Covariances, mic: int) -> Tensor:
    """Each G's entry for `mic`, once the whitening is undone: (batch, sources, 1, bins)."""
    row = hermitian.pack_outer(mixture.colouring[:, mic].conj_physical())
    return (covariances.packed * row.unsqueeze(1)).sum(2, keepdim=True)


def _by_bin(values: Tensor, dtype: torch.dtype) -> Tensor:
    """(batch, sources, entries, bins) -> (batch, bins, sources, entries)."""
    return values.movedim(-1, 1).to(dtype, memory_format=torch.contiguous_format).contiguous()
