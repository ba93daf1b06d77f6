"""The NMF source model R_nmf = T V, and its updates inside the product of source models.

Powers and variances are (batch, sources, bins, frames), in units of each bin's mixture power. T is kept
divided by alpha, which changes no update, so R below is R_nmf / alpha.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.precision import matmul
from lightning_posm.errors import require

# Unguarded, T runs away wherever |y|^2 exceeds R_dnn / beta, while other entries sink into denormals.
FLOOR = 1e-6  # added to R
BOUNDS = 1e-10, 1e9  # of T and V
IMITATION_STEPS = 5
TINY = 1e-20  # on both sides of each update's ratio, which only moves it towards 1


class NMF(NamedTuple):
    basis: Tensor  # T^T, (batch, sources, K, bins): the quicker way round for every product
    activation: Tensor  # V, (batch, sources, K, frames)
    precision: Tensor  # 1 / R
    in_use: Tensor | None  # (sources, 1, 1): 0 takes a source out of the product, and leaves its T and V alone


def build(basis: Tensor, activation: Tensor, in_use: Tensor | None) -> NMF:
    """The model with these factors, and its term alpha / R_nmf of the product."""
    precision = matmul(basis.mT, activation).add_(FLOOR).reciprocal_()
    return NMF(basis, activation, precision if in_use is None else precision * in_use, in_use)


def start(
    shape: tuple[int, ...], n_bases: int, seed: int, power: Tensor, basis: Tensor | None, activation: Tensor | None
) -> tuple[Tensor, Tensor]:
    """T^T and V for stems of `shape` (..., sources, bins, frames), in units of `power` (batch, 1, bins, 1).

    Those not given are uniform, with T V near the mixture's power, and the same for every item and device.
    """
    *_, n_sources, n_bins, n_frames = shape
    generator = torch.Generator().manual_seed(seed)

    def factor(name: str, given: Tensor | None, *size: int) -> Tensor:
        if given is None:
            return torch.rand(1, *size, generator=generator, dtype=torch.float32, device=generator.device).to(power)
        require(given.shape[-3:] == size, f"{name} must end in {size}, not {tuple(given.shape)}.")
        return given.expand(*shape[:-3], *size).reshape(-1, *size)

    K = basis.shape[-1] if basis is not None else n_bases if activation is None else activation.shape[-2]
    T = factor("basis", basis, n_sources, n_bins, K) * (4 / K if basis is None else 1 / power)
    return T.mT.contiguous(), factor("activation", activation, n_sources, K, n_frames)


def imitate(nmf: NMF, variance: Tensor) -> NMF:
    """The NMF fitted to a variance, such as the networks': a start that has no say of its own yet."""
    nmf = build(nmf.basis * variance.mean(-1).unsqueeze(-2), nmf.activation, nmf.in_use)
    for _ in range(IMITATION_STEPS):
        nmf = update_basis(update_activation(nmf, variance, None), variance, None)
    return nmf


def update_basis(nmf: NMF, power: Tensor, network_precision: Tensor | None, variance: Tensor | None = None) -> NMF:
    """T *= sqrt( ((P / R^2) V^T) / ((r / R^2) V^T) ), transposed. `variance` takes the place of r."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, network_precision, variance)
    return build(_rescale(T, matmul(V, observed.mT), matmul(V, modelled.mT)), V, nmf.in_use)


def update_activation(nmf: NMF, power: Tensor, network_precision: Tensor | None, variance: Tensor | None = None) -> NMF:
    """V *= sqrt( (T^T (P / R^2)) / (T^T (r / R^2)) )."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, network_precision, variance)
    return build(T, _rescale(V, matmul(T, observed), matmul(T, modelled)), nmf.in_use)


def _weighted(
    nmf: NMF, power: Tensor, network_precision: Tensor | None, variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """P / R^2 and r / R^2. Without networks, r is R."""
    squared = nmf.precision * nmf.precision
    if variance is not None:
        return squared * power, squared * variance
    if network_precision is None:
        return squared.mul_(power), nmf.precision
    return squared * power, squared / (nmf.precision + network_precision)


def _rescale(factor: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    return (factor * numerator.add_(TINY).div_(denominator.add_(TINY)).sqrt_()).clamp_(*BOUNDS)
