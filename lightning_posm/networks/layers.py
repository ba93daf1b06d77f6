"""Layers of the convolutional networks, which work on (batch, frames, patches, channels), and their precision."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.functional import silu

from lightning_posm.bss.tensors import are_plain, kernel

FEWEST_VALUES = 100_000  # For a smaller input, setting up a convolution takes longer than it saves.
FEWEST_SOURCES = 3  # With fewer, the networks take little of the time.


def linear(features: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`functional.linear`. With no gradient on a CPU, it runs as a convolution of size 1.

    torch gives products to MKL and convolutions to oneDNN, which is over twice as fast on recent AMD processors.
    """
    is_single = features.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not (is_single and are_plain(features, weight) and features.numel() >= FEWEST_VALUES):
        return functional.linear(features, weight, bias)
    image = features.reshape(1, -1, 1, features.shape[-1]).permute(0, 3, 1, 2)
    result = functional.conv2d(image, weight[..., None, None], bias)
    return result.permute(0, 2, 3, 1).reshape(*features.shape[:-1], -1)


class Linear(nn.Linear):
    def forward(self, features: Tensor) -> Tensor:
        return linear(features, self.weight, self.bias)


class Conv(nn.Module):
    """x + conv(silu(x)), over three frames that are `dilation` apart and `n_patches` neighbouring patches."""

    def __init__(self, width: int, dilation: int, n_patches: int = 3) -> None:
        super().__init__()
        self.conv = nn.Conv2d(width, width, (3, n_patches), padding=(dilation, n_patches // 2), dilation=(dilation, 1))

    def forward(self, features: Tensor, *_: Tensor) -> Tensor:
        convolution = kernel("convolution")
        if convolution.takes(features, self.conv):
            return convolution.with_convolution(features, self.conv)
        images = features.permute(0, 3, 1, 2)
        return self.conv(silu(images)).add_(images).permute(0, 2, 3, 1)


class Level(nn.Module):
    """Runs `blocks` on groups of `pooling` neighbouring patches. They all get any further arguments."""

    def __init__(self, width: int, inner_width: int, pooling: int, blocks: list[nn.Module]) -> None:
        super().__init__()
        self.pooling = pooling
        self.layers = nn.Sequential(
            Linear(pooling * width, inner_width), *blocks, nn.SiLU(), Linear(inner_width, pooling * width)
        )

    def forward(self, features: Tensor, *more: Tensor) -> Tensor:
        down, *blocks, activation, up = self.layers
        pooled = features.unflatten(2, (-1, self.pooling)).flatten(3)
        inner = down(pooled)
        for block in blocks:
            inner = block(inner, *more)
        return up(activation(inner)).add_(pooled).reshape(features.shape)


def cpu_has_bfloat16() -> bool:
    """Whether it has bfloat16 in hardware.

    oneDNN also accepts older x86 processors with AVX-512, on which it imitates it.
    """
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


@contextmanager
def reduced_precision(network: nn.Module, features: Tensor, n_sources: int) -> Iterator[None]:
    """Autocast, if the `network` has `takes_bfloat16` set and no gradient is wanted."""
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in (features, *network.parameters()))
    is_worth_it = n_sources >= FEWEST_SOURCES and features.is_cpu and features.dtype == torch.float32
    if network.takes_bfloat16 and is_worth_it and not needs_gradient and cpu_has_bfloat16():
        with torch.autocast("cpu"):
            yield
    else:
        yield


def working_dtype(weight: Tensor) -> torch.dtype:
    """That of a layer's output. Under autocast, anything wider that is added to it would double all later traffic."""
    device = weight.device.type
    is_cast = not weight.is_meta and torch.is_autocast_enabled(device) and weight.dtype == torch.float32
    return torch.get_autocast_dtype(device) if is_cast else weight.dtype
