"""Running a network in bfloat16, on a CPU that has it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

FEWEST_SOURCES = 3  # with fewer, the networks take little of the time


def cpu_has_bfloat16() -> bool:
    """In hardware. oneDNN also accepts older x86 processors with AVX-512, on which it imitates it."""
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
