"""The kernel's form of the networks' residual convolution. `networks.layers.Conv` defines it."""

import ctypes
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from lightning_posm.bss.tensors import are_plain
from lightning_posm.native import loading

GROUP = 20  # as in convolution.h
ALIGNMENT = 64  # bytes, of the widest vector
# Winograd's G, from a filter's three taps to the six points of convolution.h.
TO_POINTS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
DENOMINATOR = 24


class _Job(ctypes.Structure):
    _fields_ = loading.fields(
        counts="n_items n_frames n_patches n_channels dilation n_threads patch_taps",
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
    if not (fits and all(each.dtype == torch.float32 for each in tensors)):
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
        return _convolve(weight, dilation, features=features, bias=bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        """The parameters' gradients are torch's. So is that of the features, if it is to be differentiated again."""
        (features, weight), dilation = ctx.saved_tensors, ctx.dilation
        by_kernel = are_plain(gradient, features, weight)
        images = gradient.permute(0, 3, 1, 2), silu(features).permute(0, 3, 1, 2)
        geometry = (1, 1), (dilation, weight.shape[3] // 2), (dilation, 1), False, (0, 0), 1
        of_active, of_weight, of_bias = torch.ops.aten.convolution_backward(
            *images, weight, [len(weight)], *geometry, (not by_kernel, *ctx.needs_input_grad[1:3])
        )
        if by_kernel:
            of_features = _convolve(weight.transpose(0, 1).flip(2, 3), dilation, features=features, gradient=gradient)
        else:
            sigmoid = features.sigmoid()
            of_features = gradient + of_active.permute(0, 2, 3, 1) * sigmoid * (1 + features * (1 - sigmoid))
        return of_features, of_weight, of_bias, None


def _convolve(weight: Tensor, dilation: int, **given: Tensor) -> Tensor:
    """One call of the kernel, which is `given` the features and either the bias or the gradient."""
    kernel, shape, n_threads = loading.load(), given["features"].shape, torch.get_num_threads()
    assert kernel
    patch_taps = weight.shape[3]
    weights = _transform(patch_taps) @ weight.permute(2, 3, 1, 0).reshape(3 * patch_taps, -1)
    arrays = {name: _aligned(array) for name, array in given.items()} | {
        "weights": weights,
        "result": torch.empty(shape, **loading.FLOATS),
        "scratch": torch.empty(n_threads, 2, len(weights), GROUP, shape[3], **loading.FLOATS),
    }
    pointers = {name: array.data_ptr() for name, array in arrays.items()}
    kernel.library.convolve(ctypes.byref(_Job(*shape, dilation, n_threads, patch_taps, **pointers)))
    return arrays["result"]


@cache
def _transform(patch_taps: int) -> Tensor:
    """The matrix that maps a filter's taps to a tile's points."""
    along_frames = torch.tensor(TO_POINTS, **loading.FLOATS) / DENOMINATOR
    return along_frames if patch_taps == 1 else torch.kron(along_frames, along_frames)


def _aligned(values: Tensor) -> Tensor:
    is_aligned = values.is_contiguous() and values.data_ptr() % ALIGNMENT == 0
    return values if is_aligned else values.clone(memory_format=torch.contiguous_format)
