"""The networks' estimate of the sources, and the Wiener post-filter that it gives."""

from typing import NamedTuple

from torch import Tensor

TINY = 1e-30
SMALLEST_SHARE = 1e-7  # of the loudest source's variance, in the Wiener filter


class Estimate(NamedTuple):
    """What the networks say of the sources: (batch, sources, bins, frames)."""

    deviation: Tensor  # sigma
    kept: Tensor | None = None  # the share of each stem that is its own source's, from a `JointNetwork`

    def filter(self, stems: Tensor, leak: float) -> Tensor:
        """Give back what leaked between `stems`, and keep their sum."""
        if self.kept is None:
            return wiener_filter(stems, self.deviation, leak)
        return redistribute(stems, self.deviation, self.kept)


def wiener_filter(stems: Tensor, deviation: Tensor, leak: float) -> Tensor:
    """Give back what leaked between stems. All are (..., sources, bins, frames), and the sum is kept.

    Stem m is taken to hold its own source with variance r_m = sigma_m^2, and each other with leak * r_n. Source n gets
    its Wiener share of every stem.
    """
    variance = _relative_variance(deviation)
    own = (1 - leak) * variance
    ratio = stems / (own + leak * variance.sum(-3, keepdim=True))
    return own * ratio + (leak * variance) * ratio.sum(-3, keepdim=True)


def redistribute(stems: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
    """Each stem keeps a share of itself. The other sources divide the remainder by their variances."""
    removed = stems * (1 - kept)
    if stems.shape[-3] == 2:
        return stems - removed + removed.flip(-3)
    variance = _relative_variance(deviation) + 1e-4  # or the others' sum could round to nothing
    per_variance = removed / (variance.sum(-3, keepdim=True) - variance)
    return stems - removed + variance * (per_variance.sum(-3, keepdim=True) - per_variance)


def _relative_variance(deviation: Tensor) -> Tensor:
    return (deviation / (deviation.detach().amax(-3, keepdim=True) + TINY)).square() + SMALLEST_SHARE
