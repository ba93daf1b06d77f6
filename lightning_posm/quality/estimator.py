"""Estimating each stem's SDR without a reference, from what the judge makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_posm import names
from lightning_posm.bss.transforms import Transforms
from lightning_posm.quality import network

UNLIKELY = 0.3  # a name with a lower chance is taken to be wrong
LIMIT = 60.0  # dB either way
TINY = 1e-200


@dataclass(frozen=True)
class QualityEstimate:
    """Tensors have the stems on their first axis."""

    instruments: list[str | None]  # what each should hold, if the judge knows that name
    energy: Tensor
    purity: Tensor  # the SDR for whichever player it mainly holds
    chances: Tensor  # (stems, network.INSTRUMENTS) for that player

    def chance(self, n: int) -> float:
        """That stem n holds what it should. A guitar or piano that isn't named is part of `other`."""
        if (instrument := self.instruments[n]) not in network.INSTRUMENTS:
            return 1.0
        alike = (
            names.PART_OF_OTHER if instrument == names.OTHER else [names.OTHER] * (instrument in names.PART_OF_OTHER)
        )
        return sum(
            float(self.chances[n, network.INSTRUMENTS.index(name)])
            for name in (instrument, *alike)
            if name in network.INSTRUMENTS
        )

    def is_misnamed(self, n: int) -> bool:
        return self.chance(n) < UNLIKELY and self.likeliest(n) != self.instruments[n]

    def likeliest(self, n: int) -> str:
        return network.INSTRUMENTS[int(self.chances[n].argmax())]

    @property
    def sdr(self) -> Tensor:
        """The purer a stem of another instrument, the less there can be of the one that was named."""
        misnamed = torch.tensor([self.is_misnamed(n) for n in range(len(self.purity))], device="cpu")
        return torch.where(misnamed, -self.purity.abs(), self.purity)

    @property
    def level(self) -> Tensor:
        """In dB above all the other stems: about the SDR that the mixture had."""
        return decibels(self.energy, self.energy.sum() - self.energy)


class QualityEstimator:
    """Shows the judge blocks (stems, samples) of any size, a few seconds at a time."""

    def __init__(self, sources: Sequence[str], sample_rate: int, close: bool = False) -> None:
        self.instruments = [names.instrument(name, network.INSTRUMENTS) for name in sources]
        self.n_stems = len(sources)
        self.transforms = Transforms(network.TRANSFORM, sample_rate / network.SAMPLE_RATE, long_window=False)
        self.size, self.close = network.SECONDS * sample_rate, close
        self.waiting = torch.empty(len(sources), 0, device="cpu")
        self.totals = torch.zeros(len(sources), 2 + len(network.INSTRUMENTS), dtype=torch.float64, device="cpu")

    def add(self, block: Tensor) -> None:
        block = torch.cat([self.waiting, block.detach().cpu()], -1)
        *whole, self.waiting = block.tensor_split(
            list(range(self.size, block.shape[-1] - self.size // 2, self.size)), -1
        )
        for stretch in whole:
            self._judge(stretch)

    def result(self) -> QualityEstimate:
        """After the last block."""
        self._judge(self.waiting)
        wanted, unwanted, logits = self.totals[:, 0], self.totals[:, 1], self.totals[:, 2:]
        energy = wanted + unwanted
        chances = (logits / (energy[:, None] + TINY)).softmax(1)
        return QualityEstimate(self.instruments, energy, decibels(wanted, unwanted), chances)

    def _judge(self, stretch: Tensor) -> None:
        peak = stretch.abs().amax(1, keepdim=True)
        peak = (peak if self.close else peak.amax(0, keepdim=True)).clamp(min=1e-30)
        is_rest = torch.tensor([name == names.REST for name in self.instruments], device="cpu")
        with torch.autocast("cpu", enabled=False):
            heard = network.hear(self.transforms.own_band((stretch / peak).float()), is_rest, self.close)
            wanted, unwanted, logits = network.bundled()(heard)
        self.totals += (
            torch.column_stack([wanted, unwanted, logits * (wanted + unwanted)[:, None]]) * peak.double() ** 2
        )


def decibels(wanted: Tensor, unwanted: Tensor) -> Tensor:
    return (10 * (wanted / (unwanted + TINY)).log10()).clamp(-LIMIT, LIMIT)
