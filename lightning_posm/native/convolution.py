"""The kernel's form of the networks' residual convolution. `networks.layers.Conv` defines it."""

import ctypes
from functools import cache

import torch
from torch import Tensor, nn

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
        arrays="features weights bias result scratch",
    )


def takes(features: Tensor, layer: nn.Conv2d) -> bool:
    """A layer that was replaced or has hooks runs in torch, and so does one under autocast."""
    tensors = [features, *layer.parameters()]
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
    kernel, patch_taps, n_threads = loading.load(), layer.kernel_size[1], torch.get_num_threads()
    assert kernel
    assert layer.bias is not None
    weights = _transform(patch_taps) @ layer.weight.permute(2, 3, 1, 0).reshape(3 * patch_taps, -1)
    arrays = {
        "features": _aligned(features),
        "weights": weights,
        "bias": _aligned(layer.bias),
        "result": torch.empty(features.shape, **loading.FLOATS),
        "scratch": torch.empty(n_threads, 2, len(weights), GROUP, layer.in_channels, **loading.FLOATS),
    }
    pointers = {name: array.data_ptr() for name, array in arrays.items()}
    kernel.library.convolve(ctypes.byref(_Job(*features.shape, layer.dilation[0], n_threads, patch_taps, **pointers)))
    return arrays["result"]


@cache
def _transform(patch_taps: int) -> Tensor:
    """The matrix that maps a filter's taps to a tile's points."""
    along_frames = torch.tensor(TO_POINTS, **loading.FLOATS) / DENOMINATOR
    return along_frames if patch_taps == 1 else torch.kron(along_frames, along_frames)


def _aligned(values: Tensor) -> Tensor:
    is_aligned = values.is_contiguous() and values.data_ptr() % ALIGNMENT == 0
    return values if is_aligned else values.clone(memory_format=torch.contiguous_format)
