"""What a spatial model gives the networks, and calling them on it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_posm.bss.sources import dnn
from lightning_posm.bss.sources.dnn import ContextNetwork, Estimate, Features, Instrument, JointNetwork, PhaseNetwork
from lightning_posm.bss.tensors import level, power
from lightning_posm.errors import require


class Beams(NamedTuple):
    """A beamformer towards each source, which suppresses the others as far as it can."""

    power: Tensor  # of its output: (batch, sources, bins, frames), in units of `bin_power`
    expected: Tensor  # what the model expects that to be
    bin_power: Tensor


@dataclass(frozen=True)
class NetworkInput:
    """The present stems, and what else is known of them. Spectrograms are (batch, channels, bins, frames)."""

    stems: Tensor
    x: Tensor | None = None  # the microphones
    reference: Tensor | None = None  # the microphone that a `JointNetwork` starts from, before anything is separated
    beams: Beams | None = None
    is_separated: bool = True

    def estimate(self, networks: Sequence[nn.Module | None], context: bool) -> Estimate:
        """sigma_n = DNN_n(|Y_n|), or |Y_n| itself for a source without a network."""
        parts: dict[JointNetwork, dict[int, str]] = defaultdict(dict)
        for n, network in enumerate(networks):
            if context and isinstance(network, Instrument):
                parts[network.network][n] = network.name
        found: dict[int, Tensor] = {}
        for joint, names in parts.items():
            given, unit = self._features()
            deviation, kept = joint(given.of_sources(list(names)), list(names.values()))
            if len(names) == len(networks):
                return Estimate(deviation * unit, kept)
            found |= dict(zip(names, (deviation * unit).unbind(1), strict=True))
        with_rest = context and self.reference is None
        deviations = [found[n] if n in found else self._alone(n, each, with_rest) for n, each in enumerate(networks)]
        return Estimate(torch.stack(deviations, 1))

    def _alone(self, n: int, network: nn.Module | None, with_rest: bool) -> Tensor:
        """Source n's deviation from a network of its own."""
        if network is None:
            return self._without_a_network(n)
        own = self.stems[:, n].abs()
        if isinstance(network, PhaseNetwork):
            deviation = network(self.stems[:, n])
        elif with_rest and isinstance(network, ContextNetwork):
            deviation = network(own, self._rest(n).abs())
        else:
            deviation = network(own)
        require(deviation.shape == own.shape, f"A network turned {own.shape} into {deviation.shape}.")
        return deviation.to(own.dtype)

    def _without_a_network(self, n: int) -> Tensor:
        return self.stems[:, n].abs()

    def _rest(self, n: int) -> Tensor:
        return self.stems[:, 1 - n] if self.stems.shape[1] == 2 else self.stems.sum(1) - self.stems[:, n]

    def _features(self) -> tuple[Features, Tensor]:
        """The features, and their unit of magnitude."""
        reference = self.stems.sum(1, keepdim=True) if self.reference is None else self.reference
        unit = level(reference)
        gain = unit.reciprocal()
        if self.reference is not None:
            return Features(power(reference * gain).expand(self.stems.shape)), unit
        given = dnn.of_array(reference * gain, self.stems * gain, None if self.x is None else self.x * gain)
        if self.beams:
            scale = (self.beams.bin_power / unit.double().square()).to(self.beams.power.dtype)
            given = given._replace(beam=self.beams.power * scale, expected=self.beams.expected * scale)
        return given, unit


@dataclass(frozen=True, kw_only=True)
class CloseNetworkInput(NetworkInput):
    """The networks' input for close microphones: each of the stems is cleaned from its own track of x."""

    x: Tensor
    players: Sequence[int]  # a number for each track

    @cached_property
    def _where_loudest(self) -> Tensor:
        return dnn.where_loudest(self.stems, self.players)

    def _without_a_network(self, n: int) -> Tensor:
        return self._where_loudest[:, n]

    def _rest(self, n: int) -> Tensor:
        return self.x[:, n] - self.stems[:, n]

    def _features(self) -> tuple[Features, Tensor]:
        unit = level(self.x)
        return dnn.of_close_tracks(self.x / unit, self.stems / unit, self.players), unit
