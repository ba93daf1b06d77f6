"""A compact convolutional DNN_n that predicts masks."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from lightning_posm.bss import ContextNetwork
from lightning_posm.errors import require
from lightning_posm.networks.layers import Conv, Level

# Four bands of 64 patches. At the paper's STFT they end at 250, 750, 1750 and 4000 Hz.
BINS_PER_PATCH = (2, 4, 8, 18)
PATCHES_PER_BAND = 64
POOLING = 4  # along frequency, from each level to the next
FLOOR = 1e-7  # of the mean power, under the logarithm


class ConvNetwork(ContextNetwork):
    """A U-Net along frequency, over patches of bins that are narrow in the bass.

    It returns a mask times the stem, plus a mask times the rest of the mixture, plus a share of each bin's
    level. The output scales with the input. Until it is trained with the rest, it all but ignores it.

    Args:
        n_bins: Bins of the spectrogram.
        width: Channels of the finest level. The next two have twice and three times as many.
    """

    def __init__(self, n_bins: int = 2049, width: int = 32) -> None:
        super().__init__()
        require(1 <= width <= 1024, f"width must be from 1 to 1024, not {width}.")
        stretch = math.ceil((n_bins - 1) / (PATCHES_PER_BAND * sum(BINS_PER_PATCH)))
        sizes = [stretch * size for size in BINS_PER_PATCH]
        self.band_bins = [PATCHES_PER_BAND * size for size in sizes]
        n_patches = PATCHES_PER_BAND * len(sizes)

        self.read_level = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        self.read_ratio = nn.ModuleList(_constant_linear(size, width, 0.0) for size in sizes)
        self.position = nn.Parameter(0.1 * torch.randn(n_patches, width))
        frame = Level(3 * width, 3 * width, n_patches // POOLING**2, [Conv(3 * width, d, 1) for d in (1, 3)])
        coarse = Level(2 * width, 3 * width, POOLING, [Conv(3 * width, 1), frame, Conv(3 * width, 4)])
        middle = [Conv(2 * width, 1), _Summary(2 * width), Conv(2 * width, 2), coarse, Conv(2 * width, 1)]
        self.body = nn.Sequential(
            Conv(width, 1), _Summary(width), Level(width, 2 * width, POOLING, middle), Conv(width, 1)
        )
        self.own_mask = nn.ModuleList(nn.Linear(width, size) for size in sizes)
        self.rest_mask = nn.ModuleList(_constant_linear(width, size, -4.0) for size in sizes)
        self.level_share = nn.Parameter(torch.tensor(-5.0))

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        """(..., bins, frames) -> standard deviations of that shape."""
        own = magnitude.reshape(-1, *magnitude.shape[-2:]).mT  # (batch, frames, bins)
        other = torch.zeros_like(own) if rest is None else rest.reshape(own.mT.shape).mT
        unit = (own + other).mean((1, 2), keepdim=True) + 1e-30
        own_power = (own / unit).square()
        level = (own_power + FLOOR).log_()
        ratio = other if rest is None else level - (other / unit).square().add_(FLOOR).log_()

        features = self._read(self.read_level, level / 4 + 1).add_(self._read(self.read_ratio, ratio / 4))
        features = self.body(features.add_(self.position))

        floor = self.level_share.exp() * unit * (own_power.mean(1, keepdim=True) + FLOOR).sqrt()
        deviation = torch.addcmul(floor, self._mask(self.own_mask, features, own), own)
        deviation = torch.addcmul(deviation, self._mask(self.rest_mask, features, own), other)
        return deviation.mT.reshape(magnitude.shape)

    def _read(self, layers: nn.ModuleList, spectrum: Tensor) -> Tensor:
        """(batch, frames, bins) -> (batch, frames, patches, width). The Nyquist bin may be left out."""
        spectrum = spectrum.to(self.position.dtype)
        bands = pad(spectrum, (0, sum(self.band_bins) - spectrum.shape[-1])).split(self.band_bins, -1)
        patches = (band.unflatten(-1, (PATCHES_PER_BAND, -1)).contiguous() for band in bands)
        return torch.cat([layer(patch) for layer, patch in zip(layers, patches, strict=True)], 2)

    def _mask(self, layers: nn.ModuleList, features: Tensor, like: Tensor) -> Tensor:
        bands = features.split(PATCHES_PER_BAND, 2)
        logits = [layer(band.contiguous()).flatten(2) for layer, band in zip(layers, bands, strict=True)]
        return torch.cat([*logits, logits[-1][..., -1:]], -1)[..., : like.shape[-1]].to(like.dtype).sigmoid()


class _Summary(nn.Module):
    """Tells every frame what its patch holds over the whole recording, such as the wrong source throughout."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.linear(silu(features).mean(1, keepdim=True))


def _constant_linear(n_inputs: int, n_outputs: int, bias: float) -> nn.Linear:
    layer = nn.Linear(n_inputs, n_outputs)
    nn.init.zeros_(layer.weight)
    nn.init.constant_(layer.bias, bias)
    return layer
