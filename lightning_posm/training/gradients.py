"""Clipping the gradient that reaches a network through the separator.

Where two sources are nearly tied in a bin, a small change of variance swaps them. A dozen such bins then
hold nearly all of the gradient's norm, and drown the other bins and the batch's other mixtures.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm.bss import Estimate
from lightning_posm.bss.sources.dnn import distinct

CLIPPED_SHARE = 0.02  # of the bins
LARGEST_NORM = 0.03  # of what is left, for each mixture and network update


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


def clip_gradient(network: nn.Module, limit: float | None, by_value: bool) -> Tensor:
    """Clip its norm or each of its values to `limit`, and return the norm."""
    if limit and by_value:
        nn.utils.clip_grad_value_(network.parameters(), limit)
    norm = nn.utils.clip_grad_norm_(network.parameters(), limit if limit and not by_value else torch.inf)
    for parameter in network.parameters():
        if parameter.grad is not None:  # an overflow costs one step, not the run
            parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
    return norm
