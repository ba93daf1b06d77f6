"""Estimating each stem's SDR without a reference, over a recording of any length, and the notices that this gives."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_posm import names
from lightning_posm.audio.blocks import StreamResampler
from lightning_posm.names import OTHER, REST
from lightning_posm.networks.naming import naming_input
from lightning_posm.networks.quality import HIGHEST_SDR, QualityNetwork, quality_input, short_spectra
from lightning_posm.recording import decimation

STRETCH_SECONDS = 8  # The network hears this much at once.
# It hears so many of a long recording, and those in which a stem is louder than it has been so far.
MOST_STRETCHES = 12
# A name is wrong if its chance is under the first, and another instrument's is over the second.
UNLIKELY, CLEAR = 0.25, 0.5
LIMIT = 60.0  # dB either way
TINY = 1e-200
SILENT = -35.0  # dB above the other stems
LEAST_GAIN = 1.5  # A stem that isn't `GOOD` anyway must be so many dB better than the mixture.
GOOD = 9.0
LEAST_OF_A_TRACK = 3.0  # dB of SDR
ONE_DIRECTION = 0.99  # coherence between the microphones
SAME_DIRECTION = "the players seem to be in one direction. Record them further apart, or with wider microphones."


@dataclass(frozen=True)
class QualityEstimate:
    """Tensors have the stems on their first axis."""

    named: list[str | None]  # the instrument that each should hold, if any is claimed
    known: list[str]  # the instruments that the network can tell apart
    energy: Tensor
    purity: Tensor  # the SDR for whichever player a stem mainly holds. It is NaN without a network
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
        return bool((self.chances[n] > CLEAR).any())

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
        """Each stem's level in dB above all the other stems."""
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
        network: Without one, only the stems' levels are measured.
    """

    def __init__(
        self,
        sources: Sequence[str | None],
        sample_rate: int,
        n_samples: int = 0,
        close: bool = False,
        network: QualityNetwork | None = None,
    ) -> None:
        self.network = network
        self.known = known = network.instruments if network else []
        self.named = [name and (names.instrument(name, known) or name) for name in sources]
        # As `named`, except that a single drum of a split kit keeps its own name.
        self.sources = [name if name in names.DRUMS else whole for name, whole in zip(sources, self.named, strict=True)]
        factor = decimation.factor_for(len(sources), sample_rate)  # the network hears no ultrasound
        self.resampler = StreamResampler(len(sources), factor, 1)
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

    def run_on(self, device: torch.device) -> None:
        """Use a copy of the network there. The network itself may be shared, and stays where it is."""
        if self.network and self.network.position.device != device:
            self.network = deepcopy(self.network).to(device)

    def add(self, block: Tensor) -> None:
        self.run_on(block.device)
        block = torch.cat([self.waiting, self.resampler.push(block.detach().cpu())], -1)
        edges = list(range(self.size, block.shape[-1] - self.size // 2, self.size))
        *whole, self.waiting = block.tensor_split(edges, -1)
        for stretch in whole:
            self._take(stretch)

    def result(self) -> QualityEstimate:
        """After the last block."""
        self._take(torch.cat([self.waiting, self.resampler.finish()], -1))
        chances = (self.logits / (self.heard[:, None] + TINY)).softmax(1)
        purity = decibels(self.signal, self.error) if self.network else torch.full_like(self.signal, torch.nan)
        return QualityEstimate(self.named, self.known, self.energy, purity.clamp(max=HIGHEST_SDR), chances)

    def _take(self, stretch: Tensor) -> None:
        peak = stretch.abs().amax(1, keepdim=True)
        peak = (peak if self.close else peak.amax(0, keepdim=True)).clamp(min=1e-30)
        stretch, scale = (stretch / peak).float(), peak[:, 0].double() ** 2
        energy = torch.linalg.vector_norm(stretch, dim=1).double().square() * scale
        if self.network and (self.n_stretches % self.every == 0 or (energy > self.heard).any()):
            signal, error, logits = self._estimate(self.network, stretch)
            self.signal += signal * scale
            self.error += error * scale
            self.logits += logits * energy[:, None]
            self.heard += energy
        self.energy += energy
        self.n_stretches += 1

    @torch.no_grad()
    def _estimate(self, network: QualityNetwork, stretch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        like = network.position
        stretch, is_rest = stretch.to(like), like.new_tensor([name == names.REST for name in self.named])
        with torch.autocast(like.device.type, enabled=False):
            signal, error = network(quality_input(short_spectra(stretch, self.sample_rate), self.sources, self.close))
            logits = network.naming(naming_input(stretch, self.sample_rate, is_rest, self.close))
        return signal.sum((1, 2)).cpu(), error.sum((1, 2)).cpu(), logits.cpu()


def decibels(signal: Tensor, error: Tensor) -> Tensor:
    return (10 * (signal / (error + TINY)).log10()).nan_to_num(-LIMIT).clamp(-LIMIT, LIMIT)


def notices_of_stems(
    estimate: QualityEstimate,
    sources: Sequence[str],
    coherence: float,
    offered: Collection[str],
    borrowed: Mapping[int, int] = {},
) -> Iterator[str]:
    """Where the microphones hear nearly the same, that is the cause of any doubt, and the names aren't to blame.

    Args:
        offered: The model's names. No other is advised.
        borrowed: For a stem that comes from another's place for a while, that one.
    """
    for n, name in enumerate(sources):
        sdr = float(estimate.purity[n])
        if estimate.level[n] < SILENT:
            how, cause = "", "it is nearly silent. If nobody plays that, leave it out of --sources."
        elif estimate.is_misnamed(n):
            how, cause = "", _better_name(estimate, n, offered, "--sources")
        elif n in borrowed:
            how, cause = "", f"for a while it comes from the place of {sources[borrowed[n]]}, whose sound it may hold. "
            cause += f"If {name} rests for long, take the part in which it plays with --start and --duration."
        elif sdr < GOOD and estimate.gain[n] < LEAST_GAIN:
            advice = (
                "Name more of them in --sources" if REST in sources else f"Name them all in --sources, or add {REST}"
            )
            how, cause = f", with an estimated SDR of {sdr:.0f} dB", f"there may be more players than names. {advice}."
        else:
            yield from _unchecked(estimate, n, name)
            continue
        yield f"The stem {name} is doubtful{how}: {SAME_DIRECTION if coherence > ONE_DIRECTION else cause}"


def notices_of_tracks(
    estimate: QualityEstimate, tracks: Sequence[str], cleaned: Sequence[int], offered: Collection[str]
) -> Iterator[str]:
    """About the `cleaned` ones. A silent track has had its notice from the survey."""
    for n, name in enumerate(tracks):
        if n not in cleaned or not estimate.energy[n]:
            continue
        if estimate.is_misnamed(n):
            yield f"The track {name} is doubtful: {_better_name(estimate, n, offered, '--tracks')}"
        elif (sdr := float(estimate.purity[n])) < LEAST_OF_A_TRACK:
            cause = "there may be more players than tracks. Only what has a microphone of its own can be taken out."
            cause += " If it has lost its own sound, give --keep or a lower --amount."
            yield f"The track {name} is doubtful, with an estimated SDR of {sdr:.0f} dB: {cause}"
        else:
            yield from _unchecked(estimate, n, name)


def _unchecked(estimate: QualityEstimate, n: int, name: str) -> Iterator[str]:
    if estimate.known and estimate.is_unknown(n):
        yield f"The quality estimator doesn't know {estimate.named[n]}, and can't tell whether {name} holds it."


def _better_name(estimate: QualityEstimate, n: int, offered: Collection[str], option: str) -> str:
    heard, named = estimate.likeliest(n), estimate.named[n]
    is_worth_trying = heard in offered and heard not in estimate.named
    advice = f"Try the name {heard}" if is_worth_trying else "Leave out the name, or correct it"
    what = "another instrument" if heard == OTHER else heard
    return f"it sounds like {what}, and {named} may not be playing. {advice} in {option}."
