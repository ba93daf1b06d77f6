"""Small Hermitian matrices, one for each bin.

Matrices are (..., rows, columns, bins). With the bins last, the algebra is a few long vector operations.

A Hermitian H is packed into the M^2 real numbers Re H + Im H: the first is symmetric and the second
antisymmetric, so nothing is lost. Packing is linear and keeps inner products, tr(G H) = <pack G, pack H>.
That turns weighted covariances and |w^H x|^2 into real matrix products.
"""

import math

import torch
from torch import Tensor


def pack_outer(vectors: Tensor) -> Tensor:
    """v v^H, packed: complex (..., M, n) -> real (..., M^2, n)."""
    real, imag = vectors.real, vectors.imag
    packed = (real + imag).unsqueeze(-2) * real.unsqueeze(-3)
    return torch.addcmul(packed, (imag - real).unsqueeze(-2), imag.unsqueeze(-3)).flatten(-3, -2)


def unpack(packed: Tensor) -> Tensor:
    """Real (..., M^2, bins) -> the Hermitian matrices (..., M, M, bins) that were packed."""
    half = (packed / 2).unflatten(-2, (math.isqrt(packed.shape[-2]), -1))
    mirrored = half.transpose(-3, -2)
    return torch.complex(half + mirrored, half - mirrored)


def inverse(packed: Tensor) -> Tensor:
    """Inverses (..., M, M, bins) of packed positive definite matrices (..., M^2, bins)."""
    if packed.shape[-2] == 4:  # the adjugate over the determinant
        a, b, c, d = packed.unbind(-2)
        determinant = (a * d).addcmul_(b, b, value=-0.5).addcmul_(c, c, value=-0.5)
        return unpack(torch.stack([d, -b, -c, a], -2) / determinant.unsqueeze(-2))
    matrices = unpack(packed)
    for k in range(matrices.shape[-2]):  # Gauss-Jordan steps, which need no pivoting here
        scale = matrices[..., k, k, None, :].real.reciprocal()
        column = matrices[..., :, k, :] * scale
        row = matrices[..., k, :, :]
        matrices = torch.addcmul(matrices, column.unsqueeze(-2), row.unsqueeze(-3), value=-1)
        matrices[..., :, k, :] = -column
        matrices[..., k, :, :] = row * scale
        matrices[..., k, k, None, :] = scale
    return matrices
