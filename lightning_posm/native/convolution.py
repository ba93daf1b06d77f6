"""The kernel's form of the networks' residual convolution. `networks.layers.Conv` defines it."""

import ctypes
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from lightning_posm.bss.tensors import are_plain, matmul
from lightning_posm.native import loading

GROUP = 20  # as in convolution.h
ALIGNMENT = 64  # bytes, of the widest vector
# Winograd's G, from a filter's three taps to the six points of convolution.h.
TO_POINTS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
DENOMINATOR = 24


class _Job(ctypes.Structure):
    _fields_ = loading.fields(
        counts="n_items n_frames n_patches n_channels dilation n_threads patch_taps of_weights",
        guards="",
        arrays="features gradient weights bias result scratch",
    )


def takes(features: Tensor, layer: nn.Conv2d) -> bool:
    """A layer that was replaced or has hooks runs in torch, and so does one under autocast."""
    tensors = [features, *layer.parameters()]
    with torch.no_grad():
        if not are_plain(*tensors) or torch.is_autocast_enabled("cpu"):
            return False
    if type(layer) is not nn.Conv2d or layer._forward_hooks or layer._forward_pre_hooks:
        return False
    fits = layer.kernel_size in ((3, 1), (3, 3)) and features.shape[3:] == (layer.in_channels,)
    if not (fits and layer.bias is not None and all(each.dtype == torch.float32 for each in tensors)):
        return False
    kernel = loading.load()
    return kernel is not None and layer.in_channels % (2 * kernel.lanes) == 0


def with_convolution(features: Tensor, layer: nn.Conv2d) -> Tensor:
    """(batch, frames, patches, channels) plus the `layer` of their SiLU."""
    return _Residual.apply(features, layer.weight, layer.bias, layer.dilation[0])


class _Residual(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        ctx.save_for_backward(features, weight)
        ctx.dilation = dilation
        return _convolved(features, weight, dilation, bias=bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (features, weight), dilation = ctx.saved_tensors, ctx.dilation
        if are_plain(gradient, features, weight):
            gradient = _aligned(gradient)
            of_features = _convolved(features, weight.transpose(0, 1).flip(2, 3), dilation, gradient=gradient)
            of_weight = _correlated(features, gradient, weight, dilation) if ctx.needs_input_grad[1] else None
        else:  # It is to be differentiated again.
            options: dict = {"padding": (dilation, weight.shape[3] // 2), "dilation": (dilation, 1)}
            _, pull_back = torch.func.vjp(
                lambda x, taps: x + conv2d(silu(x).movedim(3, 1), taps, **options).movedim(1, 3), features, weight
            )[:2]
            of_features, of_weight = pull_back(gradient)
        return of_features, of_weight, gradient.sum((0, 1, 2)), None


def _convolved(features: Tensor, weight: Tensor, dilation: int, **bias_or_gradient: Tensor) -> Tensor:
    patch_taps, result = weight.shape[3], torch.empty(features.shape, **loading.FLOATS)
    weights = matmul(_transform(patch_taps), weight.permute(2, 3, 1, 0).reshape(3 * patch_taps, -1))
    _run(dilation, patch_taps, features=features, weights=weights, result=result, **bias_or_gradient)
    return result


def _correlated(features: Tensor, gradient: Tensor, weight: Tensor, dilation: int) -> Tensor:
    """The gradient of the `weight`."""
    width, _, frame_taps, patch_taps = weight.shape
    transform = _transform(patch_taps)
    by_thread = torch.zeros(torch.get_num_threads(), len(transform), width * width, **loading.FLOATS)
    _run(dilation, patch_taps, features=features, gradient=gradient, result=by_thread)
    return matmul(transform.T, by_thread.sum(0)).view(frame_taps, patch_taps, width, width).permute(3, 2, 0, 1)


def _run(dilation: int, patch_taps: int, **arrays: Tensor) -> None:
    """One call of the kernel. Given no weights, it finds their gradient."""
    kernel, shape, n_threads = loading.load(), arrays["features"].shape, torch.get_num_threads()
    assert kernel
    arrays = {name: _aligned(array) for name, array in arrays.items()}
    arrays["scratch"] = torch.empty(n_threads, 2, len(_transform(patch_taps)), GROUP, shape[3], **loading.FLOATS)
    pointers = {name: array.data_ptr() for name, array in arrays.items()}
    job = _Job(*shape, dilation, n_threads, patch_taps, "weights" not in arrays, **pointers)
    kernel.library.convolve(ctypes.byref(job))


@cache
def _transform(patch_taps: int) -> Tensor:
    """The matrix that maps a filter's taps to a tile's points."""
    along_frames = torch.tensor(TO_POINTS, **loading.FLOATS) / DENOMINATOR
    return along_frames if patch_taps == 1 else torch.kron(along_frames, along_frames)


def _aligned(values: Tensor) -> Tensor:
    is_aligned = values.is_contiguous() and values.data_ptr() % ALIGNMENT == 0
    return values if is_aligned else values.clone(memory_format=torch.contiguous_format)
