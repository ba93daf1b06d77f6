"""Clipping gradients: each network's as a whole, and bin by bin where it comes through the separator.

Where two sources are nearly tied in a bin, a small change of variance swaps them. A dozen such bins then
hold nearly all of the gradient's norm, and drown the other bins and the batch's other mixtures.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm.bss import Estimate
from lightning_posm.bss.sources.dnn import distinct

CLIPPED_SHARE = 0.02  # This share of the bins is clipped.
LARGEST_NORM = 0.03  # The clipped gradient of each mixture and network update has at most this norm.


def clipped_per_bin(gradient: Tensor, deviation: Tensor, loss_scale: float = 1.0) -> Tensor:
    """Clip the gradient of (..., bins, frames) by bin and then as a whole, measured with respect to log sigma."""
    norms = (gradient * (deviation / loss_scale)).norm(dim=-1, keepdim=True)
    limit = norms.topk(int(CLIPPED_SHARE * norms.shape[-2]) + 1, -2).values[..., -1:, :]
    clipped = norms.minimum(limit)
    scale = (LARGEST_NORM / (clipped.norm(dim=-2, keepdim=True) + 1e-30)).clamp(max=1)
    return gradient * (scale * clipped / (norms + 1e-30))


@contextmanager
def clip_gradient_per_bin(networks: Iterable[nn.Module], loss_scale: float = 1.0) -> Iterator[None]:
    """Outputs that `networks` make within the block get `clipped_per_bin` gradients. `loss_scale` is 16-mixed's."""

    def on_output(network: nn.Module, inputs: Any, output: Tensor | Estimate) -> None:
        output = output.deviation if isinstance(output, Estimate) else output
        if output.requires_grad:
            deviation = output.detach()
            output.register_hook(lambda gradient: clipped_per_bin(gradient, deviation, loss_scale))

    with ExitStack() as stack:
        for network in distinct(networks):
            stack.enter_context(network.register_forward_hook(on_output))
        yield


@torch.no_grad()
def clip_gradient(network: nn.Module, limit: float | None, by_value: bool) -> Tensor:
    """Clip its norm or each of its values to `limit`, and return the norm."""
    parameters = [each for each in network.parameters() if each.grad is not None]
    if not parameters:
        return torch.zeros(())
    gradients: list[Any] = [each.grad for each in parameters]
    flat, parts = buffer_for(parameters)
    torch._foreach_copy_(parts, gradients)
    if limit and by_value:
        flat.clamp_(-limit, limit)
    norm = nn.utils.get_total_norm(parts)
    most = limit if limit and not by_value else torch.inf
    flat.mul_((most / (norm + 1e-6)).clamp(max=1)).nan_to_num_(
        0.0, 0.0, 0.0
    )  # An overflow costs one step, not the run.
    torch._foreach_copy_(gradients, parts)
    return norm


def buffer_for(tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Flat scratch memory that ends in one more value of 0, and a part of it in the shape of each of `tensors`."""
    return _buffer(tuple(each.shape for each in tensors), tensors[0].dtype, tensors[0].device)


@lru_cache(8)
def _buffer(shapes: tuple[torch.Size, ...], dtype: torch.dtype, device: torch.device) -> tuple[Tensor, list[Tensor]]:
    sizes = [shape.numel() for shape in shapes]
    flat = torch.zeros(sum(sizes) + 1, dtype=dtype, device=device)
    return flat, [part.view(shape) for part, shape in zip(flat[:-1].split(sizes), shapes, strict=True)]
