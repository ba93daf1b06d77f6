"""How one recording is to be separated, and its first pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from lightning_posm.bss import Iteration, PoSMIDLMA, movement
from lightning_posm.bss.transforms import Transforms
from lightning_posm.recording import Survey
from lightning_posm.separator.full_band import FullBandStage


@dataclass(frozen=True, kw_only=True)
class Plan(Transforms):
    """Microphones are positions among the surveyed channels."""

    core: PoSMIDLMA  # for the networks' band, on the `main` microphones
    filters: type["Filters"]  # which extend its fit to all bands, and render
    main: list[int]
    ref_mic: int
    mics: list[int]  # at which the stems are wanted
    kinds: Sequence[object]  # one for each source. Those of one kind may swap from one section to the next
    full_band: FullBandStage | None = None  # guides the fit above the networks' band
    refines: bool = True  # whether that network also masks the result
    owners: Sequence[int] = ()  # each source's stem, where there are more sources than stems
    fallback: "Plan | None" = None  # takes over if the first pass leaves more than `tolerance` in the wrong stems
    tolerance: float = 0.0
    decimation: int = 1  # the fit and the filters work at the recording's rate over this

    @property
    def n_signals(self) -> float:
        """How many waveforms a block's memory is in proportion to."""
        return len(self.mics) * len(self.kinds) + len(self.main) / 2

    def decimated(self, factor: int) -> Self:
        """The same plan at a lower rate."""
        stage = self.full_band and replace(self.full_band, sample_rate=self.full_band.sample_rate // factor)
        fallback = self.fallback and self.fallback.decimated(factor)
        return replace(self, ratio=self.ratio / factor, full_band=stage, fallback=fallback, decimation=factor)

    @property
    def pair(self) -> list[int]:
        """The reference microphone, and the main one that is furthest from it in their order."""
        return [self.ref_mic, max(self.main, key=lambda mic: abs(mic - self.ref_mic))]


@dataclass(frozen=True)
class FirstPass:
    """An excerpt (mics, samples) at the recording's rate, separated in the networks' band."""

    plan: Plan
    excerpt: Tensor
    x: Tensor  # the spectrogram of the `main` microphones
    stems: Tensor
    spatial: Any  # what `Filters.spatial_result` keeps
    leakage: Tensor  # see `fallback.leakage`
    is_whole: bool = False  # whether the excerpt is the recording, and will be rendered as one block

    def votes(self) -> movement.Votes:
        return self.plan.core.spatial_model.direction_votes(self.x.detach(), self.stems.detach())

    def signatures(self) -> Tensor:
        return movement.signatures(self.x.detach()[[0, -1]], self.stems.detach())


class Filters:
    """A spatial model that is fitted in every band, and renders any stretch of the recording."""

    @staticmethod
    def excerpt_share(plan: Plan) -> float:
        """Of the longest excerpt, for models that take more memory."""
        return 1.0

    @staticmethod
    def separate_band(plan: Plan, x: Tensor) -> tuple[Iteration, Tensor]:
        """Algorithm 1 on a batch of excerpts in the networks' band, and the best stems that it gives."""
        last = plan.core.fit(x)
        return last, best_stems(last)

    @staticmethod
    def spatial_result(plan: Plan, last: Iteration, item: int) -> Any:
        """What `fit` needs of one item's spatial model."""
        raise NotImplementedError

    @classmethod
    def fit(cls, first: FirstPass) -> Self:
        raise NotImplementedError

    def apply(self, waveform: Tensor) -> Tensor:
        """(channels, samples) as the survey gives them -> (mics wanted, sources, samples)."""
        raise NotImplementedError

    @staticmethod
    def restore(survey: Survey, plan: Plan, block: Tensor, result: Tensor, start: int) -> Tensor:
        """What `apply` made of a `block` that begins at sample `start`, at the recording's own level."""
        raise NotImplementedError


def best_stems(last: Iteration) -> Tensor:
    """The Wiener-filtered stems if `wiener_refit` has made them, or else the spatial model's."""
    output = last.network_output()
    return last.stems() if output is None or output.filtered is None else output.filtered
