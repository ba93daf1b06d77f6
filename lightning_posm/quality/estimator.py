"""Estimating each stem's SDR without a reference, over a recording of any length."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from lightning_posm import names
from lightning_posm.audio.blocks import Retimer
from lightning_posm.networks.naming import naming_input
from lightning_posm.networks.quality import QualityNetwork, quality_input, short_spectra
from lightning_posm.recording import decimation
from lightning_posm.weights import storage

STRETCH_SECONDS = 8  # that the network hears at once
MOST_STRETCHES = 12  # of a long recording, beside those in which a stem is louder than it has been so far
UNLIKELY, CLEAR = 0.25, 0.5  # chances: a name is wrong if it is unlikely, and another instrument is clear
LIMIT = 60.0  # dB either way
TINY = 1e-200


@dataclass(frozen=True)
class QualityEstimate:
    """Tensors have the stems on their first axis."""

    named: list[str | None]  # the instrument that each should hold, if any is claimed
    known: list[str]  # the instruments that the network can tell apart
    energy: Tensor
    purity: Tensor  # the SDR for whichever player a stem mainly holds
    chances: Tensor  # (stems, known) for that player

    def is_unknown(self, n: int) -> bool:
        """Whether stem n has a name that can't be checked."""
        return self.named[n] not in (*self.known, names.REST, None)

    def chance(self, n: int) -> float:
        """That stem n holds what it should, or what may go by that name."""
        if (name := self.named[n]) is None or name not in self.known:
            return 1.0
        return sum(float(self.chances[n, index]) for index, each in enumerate(self.known) if names.alike(name, each))

    def is_misnamed(self, n: int) -> bool:
        return self.chance(n) < UNLIKELY and self.is_clear(n)

    def is_clear(self, n: int) -> bool:
        """Whether stem n can be said to hold its `likeliest` instrument."""
        return bool(self.chances[n].max() > CLEAR)

    def likeliest(self, n: int) -> str:
        return self.known[int(self.chances[n].argmax())]

    @property
    def sdr(self) -> Tensor:
        """The purer a stem of another instrument, the less there is of the named one. It is NaN for an unknown name."""
        stems = range(len(self.purity))
        misnamed = torch.tensor([self.is_misnamed(n) for n in stems], device="cpu")
        unknown = torch.tensor([self.is_unknown(n) for n in stems], device="cpu")
        return torch.where(misnamed, -self.purity.abs(), self.purity).masked_fill(unknown, torch.nan)

    @property
    def level(self) -> Tensor:
        """In dB above all the other stems."""
        return decibels(self.energy, self.energy.sum() - self.energy)

    @property
    def gain(self) -> Tensor:
        """The purity above that of the unseparated mixture at its best level."""
        return self.purity - decibels(self.energy.sum(), self.energy.sum() - self.energy)


class QualityEstimator:
    """Takes blocks (stems, samples) of any size, and shows the network a few seconds at a time.

    Args:
        sources: What each stem should hold, or None for no claim.
        n_samples: The recording's length, if it is known. Of a long one, the network hears only a part.
        close: Whether the stems are close microphones' tracks.
        network: By default, the bundled one.
    """

    def __init__(
        self,
        sources: Sequence[str | None],
        sample_rate: int,
        n_samples: int = 0,
        close: bool = False,
        network: QualityNetwork | None = None,
    ) -> None:
        self.network = network or bundled_network()
        known = self.network.instruments
        self.named = [name and (names.instrument(name, known) or name) for name in sources]
        factor = decimation.factor_for(len(sources), sample_rate)  # the network hears no ultrasound
        self.retimer = Retimer(len(sources), factor, 1)
        self.sample_rate = sample_rate // factor
        self.close = close
        self.size = STRETCH_SECONDS * self.sample_rate
        self.every = 1 + n_samples // (MOST_STRETCHES * self.size * factor)
        self.n_stretches = 0
        self.waiting = torch.empty(len(sources), 0, device="cpu")
        self.energy, self.heard, self.signal, self.error = torch.zeros(
            4, len(sources), dtype=torch.float64, device="cpu"
        )
        self.logits = torch.zeros(len(sources), len(known), dtype=torch.float64, device="cpu")

    def add(self, block: Tensor) -> None:
        block = torch.cat([self.waiting, self.retimer.push(block.detach().cpu())], -1)
        edges = list(range(self.size, block.shape[-1] - self.size // 2, self.size))
        *whole, self.waiting = block.tensor_split(edges, -1)
        for stretch in whole:
            self._take(stretch)

    def result(self) -> QualityEstimate:
        """After the last block."""
        self._take(torch.cat([self.waiting, self.retimer.finish()], -1))
        chances = (self.logits / (self.heard[:, None] + TINY)).softmax(1)
        purity = decibels(self.signal, self.error)
        return QualityEstimate(self.named, self.network.instruments, self.energy, purity, chances)

    def _take(self, stretch: Tensor) -> None:
        peak = stretch.abs().amax(1, keepdim=True)
        peak = (peak if self.close else peak.amax(0, keepdim=True)).clamp(min=1e-30)
        stretch, scale = (stretch / peak).float(), peak[:, 0].double() ** 2
        energy = torch.linalg.vector_norm(stretch, dim=1).double().square() * scale
        if self.n_stretches % self.every == 0 or (energy > self.heard).any():
            signal, error, logits = self._estimate(stretch)
            self.signal += signal * scale
            self.error += error * scale
            self.logits += logits * energy[:, None]
            self.heard += energy
        self.energy += energy
        self.n_stretches += 1

    @torch.no_grad()
    def _estimate(self, stretch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        like = self.network.position
        stretch, is_rest = stretch.to(like), like.new_tensor([name == names.REST for name in self.named])
        with torch.autocast(like.device.type, enabled=False):
            signal, error = self.network(quality_input(short_spectra(stretch, self.sample_rate), is_rest, self.close))
            logits = self.network.naming(naming_input(stretch, self.sample_rate, is_rest, self.close))
        return signal.sum((1, 2)).cpu(), error.sum((1, 2)).cpu(), logits.cpu()


@cache
def bundled_network() -> QualityNetwork:
    """Frozen, and on the CPU."""
    with torch.inference_mode(False), torch.device("cpu"):
        network = storage.load_model(storage.BUNDLED).quality
    assert network
    return network.float().requires_grad_(False)


def decibels(signal: Tensor, error: Tensor) -> Tensor:
    return (10 * (signal / (error + TINY)).log10()).nan_to_num(-LIMIT).clamp(-LIMIT, LIMIT)
