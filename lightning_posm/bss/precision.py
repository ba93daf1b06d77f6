"""Keeps the separator in full precision, whatever the networks are allowed: autocast, or TF32."""

import torch
from torch import Tensor

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, the one operation of the iteration that torch's settings would round."""
    if left.dtype in _DOUBLE and products_are_rounded(left.device.type):
        # Switching the setting off here would hold neither for the backward pass nor for this thread alone.
        return (left.to(_DOUBLE[left.dtype]) @ right.to(_DOUBLE[left.dtype])).to(left.dtype)
    if left.is_meta or not torch.is_autocast_enabled(left.device.type):
        product = left @ right
    else:
        with torch.autocast(left.device.type, enabled=False):
            product = left @ right
    if product.requires_grad and not torch.compiler.is_compiling():
        product.register_hook(_fit_for_blas)
    return product


def products_are_rounded(device: str) -> bool:
    if torch.compiler.is_compiling():  # which can't read the setting: `projection.iterate` doesn't compile under it
        return False
    backend = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def _fit_for_blas(gradient: Tensor | None) -> Tensor | None:
    """With its bins adjacent, as an STFT leaves it, a gradient would be multiplied one small matrix at a time."""
    return gradient if gradient is None or 1 in gradient.stride()[-2:] else gradient.contiguous()
