"""One network for all sources, and calling the networks of a separation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from lightning_posm.bss import evidence
from lightning_posm.bss.evidence import Evidence
from lightning_posm.bss.source_model import ContextNetwork, Estimate
from lightning_posm.errors import require


class JointNetwork(nn.Module):
    """Base of networks that are told which of their `instruments` play, and model them all in one call."""

    def __init__(self, instruments: Sequence[str]) -> None:
        super().__init__()
        require(all(isinstance(name, str) for name in instruments), "instruments must be a list of names.")
        self.instruments = list(instruments)

    def forward(self, given: Evidence, sources: Sequence[str]) -> Estimate:
        """Deviations are in the units of the evidence."""
        raise NotImplementedError


class Instrument(ContextNetwork):
    """A `JointNetwork` as DNN_n of one source. Called by itself, it finds that source in a magnitude spectrogram."""

    def __init__(self, network: JointNetwork, name: str) -> None:
        super().__init__()
        require(name in network.instruments, f"The network has no part for {name!r:.110}. Train one that has.")
        self.network, self.name = network, name

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        alone = magnitude.reshape(-1, 1, *magnitude.shape[-2:])
        unit = evidence.level(alone)
        return (self.network(Evidence((alone / unit).square()), [self.name]).deviation * unit).reshape(magnitude.shape)


def distinct(networks: Iterable[nn.Module]) -> list[nn.Module]:
    """The modules that do the work, each once."""
    return list(dict.fromkeys(each.network if isinstance(each, Instrument) else each for each in networks))


class Heard:
    """What the networks are shown: `stems` (batch, sources, bins, frames), and what else is known of them.

    Args:
        x: The microphones (batch, mics, bins, frames).
        reference: Before anything is separated, the microphone that a `JointNetwork` starts from.
        beams: `full_rank.beams`, and the bins' powers that are their unit.
    """

    def __init__(
        self,
        stems: Tensor,
        x: Tensor | None = None,
        reference: Tensor | None = None,
        beams: tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> None:
        self.stems, self.x, self.reference, self.beams = stems, x, reference, beams

    def estimate(self, networks: Sequence[nn.Module | None], context: bool) -> Estimate:
        """sigma_n = DNN_n(|Y_n|), or |Y_n| itself for a source without a network."""
        parts: dict[JointNetwork, dict[int, str]] = defaultdict(dict)
        for n, network in enumerate(networks):
            if context and isinstance(network, Instrument):
                parts[network.network][n] = network.name
        found: dict[int, Tensor] = {}
        for joint, names in parts.items():
            given, unit = self._evidence()
            deviation, kept = joint(given.of_sources(list(names)), list(names.values()))
            if len(names) == len(networks):
                return Estimate(deviation * unit, kept)
            found |= dict(zip(names, (deviation * unit).unbind(1), strict=True))
        with_rest = context and self.reference is None
        deviations = [found[n] if n in found else self._own(n, each, with_rest) for n, each in enumerate(networks)]
        return Estimate(torch.stack(deviations, 1))

    def _own(self, n: int, network: nn.Module | None, with_rest: bool) -> Tensor:
        if network is None:
            return self._without_a_network(n)
        own = self.stems[:, n].abs()
        if with_rest and isinstance(network, ContextNetwork):
            deviation = network(own, self._rest(n).abs())
        else:
            deviation = network(own)
        require(deviation.shape == own.shape, f"A network turned {own.shape} into {deviation.shape}.")
        return deviation.to(own.dtype)

    def _without_a_network(self, n: int) -> Tensor:
        return self.stems[:, n].abs()

    def _rest(self, n: int) -> Tensor:
        return self.stems[:, 1 - n] if self.stems.shape[1] == 2 else self.stems.sum(1) - self.stems[:, n]

    def _evidence(self) -> tuple[Evidence, Tensor]:
        """The evidence, and its unit of magnitude."""
        heard = self.stems.sum(1, keepdim=True) if self.reference is None else self.reference
        unit = evidence.level(heard)
        gain = unit.reciprocal()
        if self.reference is not None:
            return Evidence(evidence.power(heard * gain).expand(self.stems.shape)), unit
        given = evidence.gather(heard * gain, self.stems * gain, None if self.x is None else self.x * gain)
        if self.beams:
            beam, expected, bin_power = self.beams
            scale = (bin_power / unit.double().square()).to(beam.dtype)
            given = given._replace(beam=beam * scale, expected=expected * scale)
        return given, unit


class HeardClosely(Heard):
    """The same for close microphones: each of `stems` is cleaned from its own track of `x`, and has its player."""

    x: Tensor

    def __init__(self, stems: Tensor, x: Tensor, players: Sequence[int]) -> None:
        super().__init__(stems, x)
        self.players = players

    @cached_property
    def _where_loudest(self) -> Tensor:
        return evidence.where_loudest(self.stems, self.players)

    def _without_a_network(self, n: int) -> Tensor:
        return self._where_loudest[:, n]

    def _rest(self, n: int) -> Tensor:
        return self.x[:, n] - self.stems[:, n]

    def _evidence(self) -> tuple[Evidence, Tensor]:
        unit = evidence.level(self.x)
        return evidence.gather_closely(self.x / unit, self.stems / unit, self.players), unit
