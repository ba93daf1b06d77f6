"""The NMF source model R_nmf = T V, and its updates inside the product of source models.

Powers and variances are (batch, sources, bins, frames), in units of each bin's mixture power. T is kept
divided by alpha, which changes no update, so R below is R_nmf / alpha.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Refresh, SourceModel, StatisticsOf, per_source
from lightning_posm.bss.tensors import matmul, upload
from lightning_posm.errors import require

# Unguarded, T runs away wherever |y|^2 exceeds R_dnn / beta, while other entries sink into denormals.
FLOOR = 1e-6  # added to R
BOUNDS = 1e-10, 1e9  # of T and V
INITIAL_STEPS = 5
TINY = 1e-20  # on both sides of each update's ratio, which only moves it towards 1


class Factors(NamedTuple):
    basis: Tensor  # T^T, (batch, sources, K, bins): the quicker way round for every product
    activation: Tensor  # V, (batch, sources, K, frames)
    precision: Tensor  # 1 / R
    in_use: Tensor | None  # (sources, 1, 1): 0 takes a source out of the product, and leaves its T and V alone


class NMFState(NamedTuple):
    basis: Tensor  # the start of T^T, and of V
    activation: Tensor
    has_network: Sequence[bool]
    is_given: bool  # whether the caller chose that start
    factors: Factors | None = None  # from the first outer iteration in which the NMF is in use


class NMF(SourceModel):
    """R_nmf = T V, fitted to the recording. On its own, this is ILRMA's model.

    Args:
        n_bases: K, the bases of each source.
        weight: alpha, its weight in a `Product` for the sources that have a network. For the others it is 1.
        seed: Of the random start.
        warmup: Beside a network, stay out of the product for this many outer iterations.
        start_from_networks: On joining a product, fit T V to the variance of the factors before this one.
    """

    def __init__(
        self, n_bases: int = 20, weight: float = 1.0, seed: int = 0, warmup: int = 0, start_from_networks: bool = False
    ) -> None:
        super().__init__()
        require(n_bases >= 1 and 0 <= weight < math.inf, "n_bases must be 1 or more, and weight can't be negative.")
        self.n_bases, self.weight, self.seed = n_bases, weight, seed
        self.warmup, self.start_from_networks = warmup, start_from_networks

    def start(
        self,
        mixture: Mixture,
        networks: Sequence[nn.Module | None],
        basis: Tensor | None = None,
        activation: Tensor | None = None,
    ) -> NMFState:
        """`basis` (batch, sources, bins, K) and `activation` (batch, sources, K, frames) replace the random start."""
        n_batch, n_bins, _, n_frames = mixture.white.shape
        T, V = initial_factors(
            (n_batch, len(networks), n_bins, n_frames), self.n_bases, self.seed, mixture.power, basis, activation
        )
        T, V = (factor.expand(n_batch, -1, -1, -1) for factor in (T, V))
        return NMFState(T, V, [network is not None for network in networks], is_given=basis is not None)

    def refresh(self, state: NMFState, refresh: Refresh) -> NMFState:
        """A source without a network uses the NMF from the start, and the others after the warm-up."""
        earlier = refresh.earlier_precision
        has_network = [has and earlier is not None for has in state.has_network]
        is_due = self.weight > 0 and refresh.number >= self.warmup
        in_use = [is_due or not has for has in has_network]
        if not any(in_use):
            return state
        like = refresh.mixture.white.real
        mask = None if all(in_use) else per_source(in_use, like)
        if state.factors:
            return state._replace(factors=build(state.factors.basis, state.factors.activation, mask))
        alpha = per_source([(self.weight or 1.0) if has else 1.0 for has in has_network], state.basis)
        factors = build((state.basis / alpha).to(like.dtype), state.activation.to(like.dtype), mask)
        if self.start_from_networks and earlier is not None and not state.is_given:
            variance = torch.where(earlier > 0, earlier * (self.weight or 1.0), 1.0).reciprocal()
            factors = fitted(factors, variance, INITIAL_STEPS)
        return state._replace(factors=factors)

    def update(self, state: NMFState, statistics: StatisticsOf) -> NMFState:
        """T, then V."""
        factors = state.factors
        assert factors is not None
        for update_factor in (update_basis, update_activation):
            power, variance, exponent = statistics(factors.precision)
            factors = update_factor(factors, power, variance, exponent)
        return NMFState(*state[:-1], factors)  # torch 2.9 can't compile `_replace`

    def precision(self, state: NMFState) -> Tensor:
        assert state.factors is not None
        return state.factors.precision

    def rescale(self, state: NMFState, gain: Tensor) -> NMFState:
        if state.factors is None:
            return state
        basis = state.factors.basis * gain.mT.to(state.factors.basis.dtype)
        return state._replace(factors=state.factors._replace(basis=basis))  # `refresh` follows, and builds R anew

    def is_active(self, state: NMFState) -> bool:
        return state.factors is not None

    def terms(self, state: NMFState) -> dict[str, Tensor]:
        return {"nmf": self.precision(state)}


def build(basis: Tensor, activation: Tensor, in_use: Tensor | None) -> Factors:
    """The model with these factors, and its term alpha / R_nmf of the product."""
    precision = matmul(basis.mT, activation).add_(FLOOR).reciprocal_()
    return Factors(basis, activation, precision if in_use is None else precision * in_use, in_use)


def initial_factors(
    shape: tuple[int, ...], n_bases: int, seed: int, power: Tensor, basis: Tensor | None, activation: Tensor | None
) -> tuple[Tensor, Tensor]:
    """T^T and V for stems of `shape` (..., sources, bins, frames), in units of `power` (batch, 1, bins, 1).

    Those not given are uniform, with T V near the mixture's power, and the same for every item and device.
    """
    *_, n_sources, n_bins, n_frames = shape
    generator = torch.Generator().manual_seed(seed)

    def factor(name: str, given: Tensor | None, *size: int) -> Tensor:
        if given is None:
            return upload(
                torch.rand(1, *size, generator=generator, dtype=torch.float32, device=generator.device), power
            )
        require(given.shape[-3:] == size, f"{name} must end in {size}, not {tuple(given.shape)}.")
        return given.expand(*shape[:-3], *size).reshape(-1, *size)

    K = basis.shape[-1] if basis is not None else n_bases if activation is None else activation.shape[-2]
    T = factor("basis", basis, n_sources, n_bins, K) * (4 / K if basis is None else 1 / power)
    return T.mT.contiguous(), factor("activation", activation, n_sources, K, n_frames)


def fitted(nmf: Factors, variance: Tensor, n_steps: int, exponent: float = 0.5) -> Factors:
    """Go from a random start to a T V that approximates `variance`."""
    nmf = build(nmf.basis * variance.mean(-1).unsqueeze(-2), nmf.activation, nmf.in_use)
    for _ in range(n_steps):
        nmf = update_basis(update_activation(nmf, variance, None, exponent), variance, None, exponent)
    return nmf


def approximation(variance: Tensor, n_bases: int, n_steps: int, exponent: float = 0.5) -> Factors:
    """A small NMF of `variance`, from a seeded start."""
    basis, activation = initial_factors(variance.shape, n_bases, 0, variance, None, None)
    return fitted(build(basis, activation, None), variance, n_steps, exponent)


def update_basis(nmf: Factors, power: Tensor, variance: Tensor | None = None, exponent: float = 0.5) -> Factors:
    """T *= sqrt( ((P / R^2) V^T) / ((r / R^2) V^T) ), transposed. `variance` takes the place of r."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, variance)
    return build(_rescale(T, matmul(V, observed.mT), matmul(V, modelled.mT), exponent), V, nmf.in_use)


def update_activation(nmf: Factors, power: Tensor, variance: Tensor | None = None, exponent: float = 0.5) -> Factors:
    """V *= sqrt( (T^T (P / R^2)) / (T^T (r / R^2)) )."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, variance)
    return build(T, _rescale(V, matmul(T, observed), matmul(T, modelled), exponent), nmf.in_use)


def _weighted(nmf: Factors, power: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor]:
    """P / R^2 and r / R^2. Without a `variance`, r is R."""
    squared = nmf.precision * nmf.precision
    if variance is not None:
        return squared * power, squared * variance
    return squared.mul_(power), nmf.precision


def _rescale(factor: Tensor, numerator: Tensor, denominator: Tensor, exponent: float) -> Tensor:
    ratio = numerator.add_(TINY).div_(denominator.add_(TINY))
    return (factor * (ratio.sqrt_() if exponent == 0.5 else ratio**exponent)).clamp_(*BOUNDS)
