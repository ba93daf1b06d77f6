"""The NMF source model R_nmf = T V, and its updates inside the product of source models.

Powers and variances are (batch, sources, bins, frames), in units of each bin's mixture power.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.precision import matmul

# Unguarded, T runs away wherever |y|^2 exceeds R_dnn / beta, while other entries sink into denormals.
FLOOR = 1e-6  # added to R_nmf / alpha
BOUNDS = 1e-12, 1e8  # of T and V
TINY = 1e-20  # on both sides of each update's ratio, which only moves it towards 1


class NMF(NamedTuple):
    """T, V and their weight in the product. Where the weight is 0, the updates leave T and V alone."""

    basis: Tensor  # (batch, sources, bins, K)
    activation: Tensor  # (batch, sources, K, frames)
    alpha: Tensor  # (sources, 1, 1)
    precision: Tensor  # alpha / R_nmf


def build(basis: Tensor, activation: Tensor, alpha: Tensor) -> NMF:
    """The model with these factors, and its term alpha / R_nmf of the product."""
    return NMF(basis, activation, alpha, alpha / matmul(basis, activation).add_(FLOOR * alpha + TINY))


def random_start(shapes: Sequence[tuple[int, ...]], seed: int, like: Tensor) -> list[Tensor]:
    """T and V of these shapes, with T V near the mixture's power.

    Every item of a batch gets the same start, on every device, from a generator of its own.
    """
    generator = torch.Generator().manual_seed(seed)
    basis, activation = (
        torch.rand(1, *shape, generator=generator, dtype=torch.float32, device=generator.device).to(like)
        for shape in shapes
    )
    return [basis * (4 / basis.shape[-1]), activation]


def update_basis(nmf: NMF, power: Tensor, network_precision: Tensor | None) -> NMF:
    """T *= sqrt( ((P / R^2) V^T) / ((r / R^2) V^T) )."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, network_precision)
    return build(_rescale(T, matmul(observed, V.mT), matmul(modelled, V.mT)), V, nmf.alpha)


def update_activation(nmf: NMF, power: Tensor, network_precision: Tensor | None) -> NMF:
    """V *= sqrt( (T^T (P / R^2)) / (T^T (r / R^2)) )."""
    T, V = nmf.basis, nmf.activation
    observed, modelled = _weighted(nmf, power, network_precision)
    return build(T, _rescale(V, matmul(T.mT, observed), matmul(T.mT, modelled)), nmf.alpha)


def _weighted(nmf: NMF, power: Tensor, network_precision: Tensor | None) -> tuple[Tensor, Tensor]:
    """P / R^2 and r / R^2, both times alpha^2, which cancels. Without networks, r is R / alpha."""
    squared = nmf.precision * nmf.precision
    if network_precision is None:
        return squared * power, nmf.precision
    return squared * power, squared / (nmf.precision + network_precision)


def _rescale(factor: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    return (factor * (numerator.add_(TINY) / denominator.add_(TINY)).sqrt_()).clamp_(*BOUNDS)
