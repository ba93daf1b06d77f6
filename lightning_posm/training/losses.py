"""Training losses, always in at least single precision."""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from lightning_posm.networks import FullyConnectedNetwork


def itakura_saito(deviation: Tensor, target: Tensor, delta: float) -> Tensor:
    """sum_i (q - log q - 1) with q = (|s|^2 + delta) / (sigma^2 + delta), for (..., bins, frames).

    Frames and the batch are averaged, so that an example's length doesn't change the step size.
    """
    q = (target.square() + delta) / (deviation.to(target.dtype).square() + delta)
    return (q - q.log() - 1).sum(-2).mean()


def network_loss(network: nn.Module, mixture: Tensor, target: Tensor, delta: float, centre_only: bool) -> Tensor:
    """The IS loss of `network` on magnitudes (..., bins, frames), divided by the input's L2 norm.

    For the paper's network that is the norm of each frame's context. For others it is an average frame's.
    """
    middle = mixture.shape[-1] // 2
    frames = slice(middle, middle + 1) if centre_only else slice(None)
    if isinstance(network, FullyConnectedNetwork):
        inputs, norm = network.inputs(mixture, frames)
        deviation, norm = network.outputs(inputs).mT, norm.mT
    else:
        norm = mixture.square().sum(-2, keepdim=True).mean(-1, keepdim=True).sqrt()
        deviation = network(mixture)[..., frames] / (norm + 1e-10)
    return itakura_saito(deviation, target[..., frames] / (norm + 1e-10), delta)


def negative_snr(estimates: Tensor, references: Tensor, ceiling: float = 30.0) -> Tensor:
    """-SNR in dB for (..., sources, samples), levelling off at `ceiling`. Finite for silent references."""
    energy = references.square().sum(-1)
    floor = 1e-4 * energy.sum(-1, keepdim=True) + 1e-10
    error = (estimates - references).square().sum(-1)
    return 10 * torch.log10(error / (energy + floor) + 10 ** (-ceiling / 10))


def negative_snr_in_a_band(estimates: Tensor, references: Tensor) -> Tensor:
    """A `negative_snr` in which a silent source is also pressed down, to 40 dB below the band."""
    energy, error = references.square().sum(-1), (estimates - references).square().sum(-1)
    band = energy.sum(-1, keepdim=True) + 1e-10
    return 10 * ((error + 1e-3 * energy + 1e-4 * band) / (energy + 1e-2 * band)).log10()


def compressed_error(deviation: Tensor, target: Tensor, band: Tensor) -> Tensor:
    """The squared error of the magnitudes' square roots, in units of the `band`'s: (batch, sources, bins, frames)."""
    unit = band.mean((1, 2, 3), keepdim=True) + 1e-20
    return 3 * ((deviation / unit + 1e-6).sqrt() - (target / unit + 1e-6).sqrt()).square().mean()


def permutation_invariant(references: Tensor, estimates: Tensor, sources: Sequence[str]) -> Tensor:
    """`references` (batch, sources, samples), with those of one name swapped where that fits `estimates` better."""
    for first, second in combinations(range(len(sources)), 2):
        if sources[first] == sources[second]:
            order = list(range(len(sources)))
            order[first], order[second] = second, first
            reordered = torch.stack([references[:, n] for n in order], 1)
            kept, swapped = (negative_snr_in_a_band(estimates, each).sum(1) for each in (references, reordered))
            references = torch.where((swapped < kept)[:, None, None], reordered, references)
    return references
