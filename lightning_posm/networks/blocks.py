"""Residual blocks of the convolutional networks. They work on (batch, frames, patches, channels)."""

from torch import Tensor, nn
from torch.nn.functional import silu

from lightning_posm.bss.kernel import convolution
from lightning_posm.networks.dense import Linear


class Conv(nn.Module):
    """x + conv(silu(x)), over three frames that are `dilation` apart and `n_patches` neighbouring patches."""

    def __init__(self, width: int, dilation: int, n_patches: int = 3) -> None:
        super().__init__()
        self.conv = nn.Conv2d(width, width, (3, n_patches), padding=(dilation, n_patches // 2), dilation=(dilation, 1))

    def forward(self, features: Tensor, *_: Tensor) -> Tensor:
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
