"""The source model of close microphones' tracks."""

from collections.abc import Sequence

from torch import Tensor

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.sources.base import per_source
from lightning_posm.bss.sources.networks import Networks
from lightning_posm.bss.sources.product import product_precision
from lightning_posm.bss.tensors import TINY, power

FLOOR = 1e-3  # of a track's mean power, added to r
NMF_STEPS, N_BASES = 8, 10
BLIND_ALPHA = 0.9  # the NMF's weight, where no network models a track


class CloseTracks(Networks):
    """Each track's network, in a product with an NMF that is fitted to the network's variance and smooths it.

    An NMF that was fitted to the track would learn the bleed too. A track without a network is modelled by the points
    at which it is louder than the other players' tracks.

    Args:
        alphas: The NMF's weight for each track.
    """

    def __init__(self, alphas: Sequence[float]) -> None:
        super().__init__(context=True)
        self.alphas = list(alphas)

    def is_needed(self, has_network: Sequence[bool]) -> bool:
        return True

    def precision_of(self, mixture: Mixture, deviation: Tensor, has_network: Sequence[bool]) -> Tensor:
        variance = deviation.square()
        loudness = power(mixture.spectrogram).mean((1, 2, 3), keepdim=True)
        variance = variance + FLOOR * (variance.mean((2, 3), keepdim=True) + FLOOR * loudness) + TINY
        if not any(self.alphas):
            return variance.reciprocal()
        unit = variance.mean(-1, keepdim=True)
        factors = nmf.approximation(variance / unit, N_BASES, NMF_STEPS)
        alpha = per_source(self.alphas, variance)
        return product_precision(alpha * factors.precision / unit, (1 - alpha) / variance)
