"""What a DNN_n may be beyond a function of one magnitude, what it returns, and the Wiener filter that this gives."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from lightning_posm.bss.sources.features import Features
from lightning_posm.bss.tensors import level
from lightning_posm.errors import InputError, require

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
    return (deviation / (deviation.detach().amax(-3, keepdim=True) + 1e-30)).square() + SMALLEST_SHARE


class ContextNetwork(nn.Module):
    """Base of networks that can also use the rest of the mixture, with `PoSMIDLMA(..., context=True)`."""

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        """Standard deviations from |Y_n| and, if known, |x_ref - Y_n|. All are (..., bins, frames)."""
        raise NotImplementedError


class PhaseNetwork(nn.Module):
    """Base of networks that are given the complex stem, not only its magnitude."""

    def forward(self, stem: Tensor) -> Tensor:
        """Standard deviations from Y_n. Both are (batch, bins, frames)."""
        raise NotImplementedError


class JointNetwork(nn.Module):
    """Base of networks that are told which of their `instruments` play, and model them all in one call."""

    def __init__(self, instruments: Sequence[str]) -> None:
        super().__init__()
        require(all(isinstance(name, str) for name in instruments), "instruments must be a list of names.")
        self.instruments = list(instruments)

    def forward(self, given: Features, sources: Sequence[str]) -> Estimate:
        """Deviations are in the units of the features."""
        raise NotImplementedError

    def add_instruments(self, names: Sequence[str]) -> dict[str, Any]:
        """Add names, with parameters that no other name uses. Returns the constructor's arguments that change."""
        raise InputError(f"{type(self).__name__} can't add {', '.join(names)}. Train a new one with all the sources.")

    def added_parameters(self, name: str) -> list[nn.Parameter]:
        """Those that `add_instruments` has made for `name`, if any."""
        return []


class Instrument(ContextNetwork):
    """A `JointNetwork` as DNN_n of one source. Called by itself, it finds that source in a magnitude spectrogram."""

    def __init__(self, network: JointNetwork, name: str) -> None:
        super().__init__()
        require(name in network.instruments, f"The network has no part for {name!r:.110}. Train one that has.")
        self.network, self.name = network, name

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        alone = magnitude.reshape(-1, 1, *magnitude.shape[-2:])
        unit = level(alone)
        return (self.network(Features((alone / unit).square()), [self.name]).deviation * unit).reshape(magnitude.shape)


def distinct(networks: Iterable[nn.Module]) -> list[nn.Module]:
    """The modules that do the work, each once."""
    return list(dict.fromkeys(each.network if isinstance(each, Instrument) else each for each in networks))
