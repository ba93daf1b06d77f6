"""Small Hermitian matrices, one for each bin.

Matrices are (..., rows, columns, bins). With the bins last, the algebra is a few long vector operations.

A Hermitian H is packed into the M^2 real numbers Re H + Im H: the first is symmetric and the second
antisymmetric, so nothing is lost. Packing is linear and keeps inner products, tr(G H) = <pack G, pack H>.
That turns weighted covariances and |w^H x|^2 into real matrix products.
"""

import math

import torch
from torch import Tensor

ROOT_STEPS = 24  # Each closes a factor of 4 between eigenvalues, until they converge quadratically.


def pack(matrices: Tensor) -> Tensor:
    """Hermitian (..., M, M, bins) -> real (..., M^2, bins)."""
    return (matrices.real + matrices.imag).flatten(-3, -2)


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


def trace(packed: Tensor) -> Tensor:
    """(..., M^2, bins) -> (..., 1, bins)."""
    return packed[..., :: math.isqrt(packed.shape[-2]) + 1, :].sum(-2, keepdim=True)


def loaded(packed: Tensor, share: float, least: float) -> Tensor:
    """Add `share` of the trace, and `least`, to the diagonal."""
    eye = torch.eye(math.isqrt(packed.shape[-2]), dtype=packed.dtype, device=packed.device).reshape(-1, 1)
    return torch.addcmul(packed, trace(packed) * share + least, eye)


def log_determinant(packed: Tensor) -> Tensor:
    """The log determinants of positive definite matrices: (..., M^2, bins) -> (..., 1, bins)."""
    if packed.shape[-2] == 4:
        return _determinant(packed).log()
    return torch.linalg.slogdet(unpack(packed).movedim(-1, -3)).logabsdet.unsqueeze(-2)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """G A G, all packed."""
    G = unpack(outer)
    return pack(_product(_product(G, unpack(inner)), G))


def solve_riccati(B: Tensor, C: Tensor) -> Tensor:
    """The positive definite G with G B G = C, which is the geometric mean of B^-1 and C. All are packed."""
    if B.shape[-2] == 4:  # at determinant 1, the mean of two such matrices is in the direction of their sum
        of_b, of_c = _determinant(B).sqrt(), _determinant(C).sqrt()
        total = _adjugate(B) / of_b + C / of_c
        return total * (of_c / (of_b * _determinant(total))).sqrt()
    scale = (B * C).sum(-2, keepdim=True).sqrt()
    B, C = B / scale, C / scale
    for _ in range(ROOT_STEPS):  # Denman and Beavers' iteration
        B, C = (B + pack(inverse(C))) / 2, (C + pack(inverse(B))) / 2
    return C


def inverse(packed: Tensor) -> Tensor:
    """Inverses (..., M, M, bins) of packed positive definite matrices (..., M^2, bins)."""
    if packed.shape[-2] == 4:
        return unpack(_adjugate(packed) / _determinant(packed))
    matrices = unpack(packed)
    for k in range(matrices.shape[-2]):  # Gauss-Jordan steps, which need no pivoting here
        scale = matrices[..., k, k, None, :].real.reciprocal()
        column = matrices[..., :, k, :] * scale
        row = matrices[..., k, :, :]
        matrices = torch.addcmul(matrices, column.unsqueeze(-2), row.unsqueeze(-3), value=-1)
        matrices[..., :, k, :] = -column
        matrices[..., k, :, :] = row * scale
        matrices[..., k, k, None, :] = scale
    return (matrices + matrices.transpose(-3, -2).conj()) / 2  # `pack` would turn the asymmetry into a large error


def _adjugate(packed: Tensor) -> Tensor:
    a, b, c, d = packed.unbind(-2)
    return torch.stack([d, -b, -c, a], -2)


def _determinant(packed: Tensor) -> Tensor:
    a, b, c, d = packed.split(1, -2)
    return (a * d).addcmul_(b, b, value=-0.5).addcmul_(c, c, value=-0.5)


def _product(left: Tensor, right: Tensor) -> Tensor:
    columns, rows = left.unsqueeze(-2).unbind(-3), right.unsqueeze(-3).unbind(-4)
    return sum((a * b for a, b in zip(columns[1:], rows[1:], strict=True)), columns[0] * rows[0])
