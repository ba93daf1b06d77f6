"""Operations on tensors that the whole method uses: powers, exact products, a state's history, and the C kernel.

A model's state is tensors in tuples, lists or dicts.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
T = TypeVar("T")
TINY = 1e-20  # keeps a division or a logarithm finite


def power(spectrogram: Tensor) -> Tensor:
    """|x|^2, several times quicker than through `abs`."""
    return torch.addcmul(spectrogram.real.square(), spectrogram.imag, spectrogram.imag)


def level(values: Tensor) -> Tensor:
    """The RMS of each item of (batch, ..., bins, frames), which neither overflows nor underflows."""
    axes = tuple(range(1, values.ndim))
    peak = values.real.detach().abs().amax(axes, keepdim=True) + 1e-30
    scaled = values * peak.reciprocal()
    return peak * ((power(scaled) if scaled.is_complex() else scaled.square()).mean(axes, keepdim=True) + 1e-20).sqrt()


def upload(values: Any, like: Tensor) -> Tensor:
    """Numbers of the host on the device of `like`, with no wait for that device. Real ones get its precision."""
    tensor = torch.as_tensor(values, device="cpu")
    tensor = tensor.to(like.dtype.to_real()) if tensor.is_floating_point() else tensor
    return (tensor.pin_memory() if like.is_cuda else tensor).to(like.device, non_blocking=True)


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
    if torch.compiler.is_compiling():  # which can't read the setting, and isn't used while it is on
        return False
    backend = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def _fit_for_blas(gradient: Tensor | None) -> Tensor | None:
    """With its bins adjacent, as an STFT leaves it, a gradient would be multiplied one small matrix at a time."""
    return gradient if gradient is None or 1 in gradient.stride()[-2:] else gradient.contiguous()


def detached(state: T) -> T:
    """The state's values, without their history."""
    return map_tensors(Tensor.detach, state)


def detached_for_now(state: T) -> tuple[T, Callable[[T], T]]:
    """The `detached` state, and a function that gives a later state's unchanged tensors their history back."""
    originals: dict[int, tuple[Tensor, Tensor]] = {}

    def detach(tensor: Tensor) -> Tensor:
        copy = tensor.detach()
        originals[id(copy)] = copy, tensor  # holding the copy keeps its id from being used again
        return copy

    def restore(later: T) -> T:
        return map_tensors(lambda tensor: originals.get(id(tensor), (None, tensor))[1], later)

    return map_tensors(detach, state), restore


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        items = [map_tensors(function, each) for each in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return value


def are_plain(*tensors: Tensor) -> bool:
    """Whether they are memory on the CPU that nothing is differentiating or compiling."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and all(map(_is_plain, tensors))


def _is_plain(tensor: Tensor) -> bool:
    is_ordinary = type(tensor) in (Tensor, nn.Parameter)
    if not is_ordinary or not tensor.is_cpu or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return False
    return not (tensor.requires_grad and torch.is_grad_enabled()) and forward_ad.unpack_dual(tensor).tangent is None


@cache
def kernel(part: str) -> ModuleType:
    """A module of `lightning_posm.native`. This is the one way from the method and the networks to the C kernel.

    It is imported on first use, since it is built on the code that it mirrors.
    """
    return import_module(f"lightning_posm.native.{part}")


class DependOn(torch.autograd.Function):
    """Passes a result on as if it depended on further tensors, at no cost. DDP gives them gradients of zero."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, *others: Tensor) -> Tensor:
        ctx.n_others = len(others)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return gradient, *[None] * ctx.n_others
