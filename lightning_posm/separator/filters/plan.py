"""How one recording is to be filtered. Each kind of filter derives from `Plan`, and defines its fit and its use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lightning_posm.bss import Iteration, PoSMIDLMA
from lightning_posm.bss.stft import Transforms
from lightning_posm.bss.tensors import power
from lightning_posm.recording import Survey
from lightning_posm.recording.statistics import sounding
from lightning_posm.separator import movement
from lightning_posm.separator.masking import FullBandStage
from lightning_posm.waveforms import fade_in
from lightning_posm.weights import Tuning

GAP_FADE = 0.25  # seconds


class Attempt(NamedTuple):
    """Algorithm 1 on an excerpt, in the networks' band. The excerpt is one item of the iteration's batch."""

    excerpt: Tensor  # (channels, samples) at the recording's rate
    last: Iteration
    item: int = 0

    @property
    def x(self) -> Tensor:
        """The spectrogram of the main microphones."""
        return self.last.problem.mixture.spectrogram[self.item]


class FirstPass(NamedTuple):
    """What the rest of the fit needs of an `Attempt`. It takes far less memory."""

    excerpt: Tensor
    x: Tensor
    stems: Tensor  # the best that the attempt gives
    spatial: Any  # what the kind of filter keeps of the spatial model


@dataclass(frozen=True, kw_only=True)
class Plan(Transforms):
    """Microphones are positions among the surveyed channels. The defaults of the methods are those of an array."""

    core: PoSMIDLMA  # for the networks' band, on the `main` microphones
    tuning: Tuning
    sample_rate: int  # at which the filters work
    main: list[int]
    ref_mic: int
    mics: list[int]  # at which the stems are wanted
    kinds: Sequence[object]  # one for each source. Those of one kind may swap from one section to the next
    full_band: FullBandStage | None = None  # guides the fit above the networks' band
    refines: bool = True  # whether that network also masks the result
    owners: Sequence[int] = ()  # each source's stem in a `fallback`, which may have more sources than stems
    fallback: "Plan | None" = None  # for stems that aren't single points: a band in `rest`, or a wide source
    tolerance: float = 0.0  # the leakage from which that is tried
    decimation: int = 1  # `sample_rate` is the recording's rate over this

    @property
    def n_signals(self) -> float:
        """How many waveforms a block's memory is in proportion to."""
        return len(self.mics) * len(self.kinds) + len(self.main) / 2

    @property
    def pair(self) -> list[int]:
        """The reference microphone, and the main one that is furthest from it in their order."""
        return [self.ref_mic, max(self.main, key=lambda mic: abs(mic - self.ref_mic))]

    @property
    def excerpt_share(self) -> float:
        """The share of the longest excerpt that this model has the memory for."""
        raise NotImplementedError

    def decimated(self, factor: int) -> Self:
        """This plan at a lower rate."""
        rate = self.sample_rate // factor
        return replace(
            self,
            ratio=self.ratio / factor,
            sample_rate=rate,
            full_band=self.full_band and replace(self.full_band, sample_rate=rate),
            fallback=self.fallback and self.fallback.decimated(factor),
            decimation=factor,
        )

    def attempts(self, excerpts: Sequence[Tensor]) -> list[Attempt]:
        """Separate excerpts of one shape, as a batch."""
        last = self.separate_band(torch.stack([self.own_band(excerpt[self.main]) for excerpt in excerpts]))
        return [Attempt(excerpt, last, item) for item, excerpt in enumerate(excerpts)]

    def separate_band(self, x: Tensor) -> Iteration:
        return self.core.fit(x)

    def first_pass(self, attempt: Attempt) -> FirstPass:
        raise NotImplementedError

    def votes(self, first: FirstPass) -> movement.Votes:
        """The evidence of where each source is over time."""
        return movement.votes_of_a_pair(first.x.detach()[[0, -1]], first.stems.detach())

    def borrowed_places(self, first: FirstPass, order: list[int]) -> dict[int, int]:
        """The stems that come from another's place for a while, once the sources are put in `order`."""
        return movement.borrowed_places(first.x[[0, -1]], self.as_stems(first.stems[None, order])[0])

    def fit(self, first: FirstPass, is_whole: bool) -> Any:
        """The filters of every band. `is_whole` says that the excerpt is the recording, rendered as one block."""
        raise NotImplementedError

    def apply(self, filters: Any, waveform: Tensor) -> Tensor:
        """(channels, samples) as the survey gives them -> (mics wanted, sources, samples)."""
        raise NotImplementedError

    def as_stems(self, sources: Tensor) -> Tensor:
        """Add up the sources (any, sources, ...) that have one of the `owners`."""
        if not self.owners:
            return sources
        by_owner = ([owner == n for owner in self.owners] for n in range(max(self.owners) + 1))
        return torch.stack([sources[:, is_own].sum(1) for is_own in by_owner], 1)

    def restore(self, survey: Survey, block: Tensor, result: Tensor, start: int) -> Tensor:
        """Bring what `apply` made of a `block` that begins at sample `start` to the recording's own level.

        The stems share equally what isn't separated: spikes, ultrasound, and where a microphone is missing.
        """
        if survey.gaps or survey.ceilings is not None or self.decimation > 1:
            position = torch.arange(start, start + result.shape[-1], device=result.device)
            for gap in survey.gaps:
                distance = torch.maximum(gap.start - position, position - gap.stop)
                result = result * fade_in(distance, 0, GAP_FADE * survey.recording.sample_rate)
            result = result + (block[self.mics, None] - result.sum(1, keepdim=True)) / result.shape[1]
        return result * survey.level


def best_stems(attempt: Attempt) -> Tensor:
    """The Wiener-filtered stems if `wiener_refit` has made them, or else the spatial model's."""
    output = attempt.last.network_output()
    return (attempt.last.stems() if output is None or output.filtered is None else output.filtered)[attempt.item]


def sounding_frames(spectrogram: Tensor) -> Tensor:
    """The frames of (channels, bins, frames) that aren't digital silence, which would skew the networks' level."""
    return sounding(power(spectrogram.detach()).sum((0, 1)))
