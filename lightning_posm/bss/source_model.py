"""The networks' source model, its product with the NMF, and the Wiener post-filter."""

from typing import NamedTuple

from torch import Tensor, nn

TINY = 1e-30
SMALLEST_VARIANCE = 1e-14  # of the mixture's mean power, for a network that returns nothing but zeros
SMALLEST_SHARE = 1e-7  # of the loudest source's variance, in the Wiener filter


class ContextNetwork(nn.Module):
    """Base of networks that can also use the rest of the mixture, with `PoSMIDLMA(..., context=True)`."""

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        """Standard deviations from |Y_n| and, if known, |x_ref - Y_n|. All are (..., bins, frames)."""
        raise NotImplementedError


class Estimate(NamedTuple):
    """What the networks say of the sources: (batch, sources, bins, frames)."""

    deviation: Tensor  # sigma
    kept: Tensor | None = None  # the share of each stem that is its own source's, if they all say

    def filter(self, stems: Tensor, leak: float) -> Tensor:
        """Give back what leaked between `stems`, and keep their sum."""
        if self.kept is None:
            return wiener_filter(stems, self.deviation, leak)
        return hand_over(stems, self.deviation, self.kept)


def network_variance(deviation: Tensor, epsilon: float | Tensor, relative: bool) -> Tensor:
    """R_dnn = max(sigma^2, eps), for sigma of (..., bins, frames)."""
    variance = deviation.square()
    floor = epsilon * variance.mean((-2, -1), keepdim=True) if relative else epsilon
    return variance.clamp(min=floor + SMALLEST_VARIANCE)


def variance_above_its_bin(deviation: Tensor, epsilon: float) -> Tensor:
    """R_dnn = sigma^2 + eps mean_j(sigma^2), whose floor is as low in a quiet bin as in a loud one."""
    variance = deviation.square()
    return variance + (epsilon * variance.mean(-1, keepdim=True) + SMALLEST_VARIANCE)


def product_precision(nmf_precision: Tensor | None, network_precision: Tensor | None) -> Tensor:
    """1 / r = alpha / R_nmf + beta / R_dnn, from those of the two terms that are in use."""
    terms = [term for term in (nmf_precision, network_precision) if term is not None]
    return sum(terms[1:], terms[0])


def student_precision(precision: Tensor, power: Tensor, nu: float) -> Tensor:
    """1 / (nu / (nu + 2) r + 2 / (nu + 2) P): what takes the place of 1 / r for Student's t."""
    return (nu + 2) * precision / (nu + 2 * power * precision)


def laplace_precision(power: Tensor) -> Tensor:
    """AuxIVA's 1 / r = 1 / ||y_j||, with one norm over all bins of P (..., bins, frames)."""
    energy = power.sum(-2, keepdim=True)
    return (energy + SMALLEST_SHARE**2 * energy.mean(-1, keepdim=True) + TINY).rsqrt()


def wiener_filter(stems: Tensor, deviation: Tensor, leak: float) -> Tensor:
    """Give back what leaked between stems. All are (..., sources, bins, frames), and the sum is kept.

    Stem m is taken to hold its own source with variance r_m = sigma_m^2, and each other with leak * r_n. Source n gets
    its Wiener share of every stem.
    """
    variance = _relative_variance(deviation)
    own = (1 - leak) * variance
    ratio = stems / (own + leak * variance.sum(-3, keepdim=True))
    return own * ratio + (leak * variance) * ratio.sum(-3, keepdim=True)


def hand_over(stems: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
    """Each stem keeps a share of itself. The other sources divide the remainder by their variances."""
    handed = stems * (1 - kept)
    if stems.shape[-3] == 2:
        return stems - handed + handed.flip(-3)
    variance = _relative_variance(deviation) + 1e-4  # or the others' sum could round to nothing
    per_variance = handed / (variance.sum(-3, keepdim=True) - variance)
    return stems - handed + variance * (per_variance.sum(-3, keepdim=True) - per_variance)


def _relative_variance(deviation: Tensor) -> Tensor:
    return (deviation / (deviation.detach().amax(-3, keepdim=True) + TINY)).square() + SMALLEST_SHARE
