"""The kinds of network that can do more than turn one magnitude into a deviation."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from lightning_posm.bss.levels import level
from lightning_posm.bss.sources.features import Features
from lightning_posm.bss.sources.post_filter import Estimate
from lightning_posm.errors import InputError, require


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
