"""Linear layers that are quick on a CPU."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_posm.bss.kernel.loading import are_plain

FEWEST_VALUES = 100_000  # of an input. Under that, setting up a convolution takes longer than it saves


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
