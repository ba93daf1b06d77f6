"""The fit stage: all that is learned from a recording."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_posm.bss import STFT, Iteration, PoSMIDLMA, movement, refit
from lightning_posm.recording import Survey
from lightning_posm.separator.sections import Search, Section
from lightning_posm.separator.transforms import Transforms

FIT_SECONDS = 120  # a section's filters don't change over time, so this much of it decides them
FIT_SAMPLES = 48_000_000  # over all channels, which shortens that at the highest rates
FIT_FRAMES = 8000  # and with the shortest windows
UPPER_ALPHA = 0.9  # above the networks' band, the NMF leads


@dataclass(frozen=True)
class Plan(Transforms):
    """How one recording is to be separated. Microphones are positions among the surveyed channels."""

    core: PoSMIDLMA  # for the networks' band, on the `main` microphones
    main: list[int]
    ref_mic: int
    mics: list[int]  # at which the stems are wanted

    @classmethod
    def make(cls, core: PoSMIDLMA, sample_rate: int, long_window: bool, survey: Survey, images: bool) -> "Plan":
        everyone, is_linear = list(range(len(survey.channels))), core.settings.spatial == "ip"
        main = survey.main if is_linear or not images else everyone
        ratio, mics = survey.recording.sample_rate / sample_rate, everyone if images else [survey.ref_mic]
        plan = cls(core.stft or STFT(), ratio, long_window and is_linear, core, main, survey.ref_mic, mics)
        return replace(plan, core=plan.core_with(ref_mic=main.index(survey.ref_mic)))

    def core_with(self, **changes: Any) -> PoSMIDLMA:
        return PoSMIDLMA(list(self.core.networks), stft=self.core.stft, **asdict(self.core.settings) | changes)


@dataclass(frozen=True)
class Filters:
    """A fit by iterative projection."""

    plan: Plan
    demixing: Tensor  # (mics wanted, bins, sources, mics)


@dataclass(frozen=True)
class Places:
    """A fit of the full-rank model."""

    plan: Plan
    covariances: list[Tensor]  # for each band: (sources, bins, mics, mics)


Fit = Filters | Places


@dataclass(frozen=True)
class Draft:
    """An excerpt (mics, samples) at the recording's rate, separated in the networks' band."""

    plan: Plan
    excerpt: Tensor
    bands: list[Tensor]
    first: Iteration
    stems: Tensor

    @classmethod
    def make(cls, plan: Plan, excerpt: Tensor) -> "Draft":
        bands = plan.analyse(excerpt[plan.main], plan.stft)
        first = plan.core.fit(bands[0])
        return cls(plan, excerpt, bands, first, first.stems() if first.guide is None else first.guide[0])

    def votes(self) -> movement.Votes:
        return movement.votes_of_a_pair(self._pair(), self.stems.detach())

    def places(self) -> Tensor:
        return movement.places(self._pair(), self.stems.detach())

    def _pair(self) -> Tensor:
        return self.bands[0].detach()[[0, -1]]


def fit(survey: Survey, plan: Plan, device: torch.device | None = None) -> Iterator[Section[Fit]]:
    """A fit for each section of the recording. Sources that could swap keep their order from one to the next."""
    seconds = excerpt_seconds(survey, plan, 1 if plan.core.settings.spatial == "ip" else 2 / len(plan.main))
    kinds, before = [getattr(each, "name", each) for each in plan.core.networks], None
    for section in Search(survey, seconds, plan.hop, lambda part: Draft.make(plan, part.to(device))).sections():
        places = section.fit.places()
        order = list(range(len(kinds))) if before is None else movement.same_order(before, places, kinds)
        before, section = places[order], Section(section.start, section.stop, _finished(section.fit, order))
        yield section


def excerpt_seconds(survey: Survey, transforms: Transforms, share: float = 1) -> float:
    rate = survey.recording.sample_rate
    return min(share * FIT_SECONDS, FIT_SAMPLES / (len(survey.channels) * rate), FIT_FRAMES * transforms.hop / rate)


def _finished(draft: Draft, order: list[int]) -> Fit:
    """The fit in every band."""
    plan, first, stems, upper_bands = draft.plan, draft.first, draft.stems, draft.bands[1:]
    if plan.core.settings.spatial == "full_rank":
        upper = [refit.full_rank_above(band, stems, plan.core.settings.ref_mic).covariances() for band in upper_bands]
        return Places(plan, [band[order] for band in (first.covariances(), *upper)])
    if plan.long_window or len(plan.main) < len(draft.excerpt):
        bands = list(_refitted(draft.excerpt, stems, plan))
    else:
        bands = [torch.stack([first.demixing(mic) for mic in plan.mics])]
        bands += [_above(band, stems, plan) for band in upper_bands]
    return Filters(plan, torch.cat(bands, 1)[:, :, order])


def _refitted(excerpt: Tensor, stems: Tensor, plan: Plan) -> Iterator[Tensor]:
    """Each band's filters in the filters' own STFT and on all microphones, with `stems` as the source model."""
    own_band, *upper_bands = plan.analyse(excerpt, plan.filter_stft)
    deviation = plan.filter_stft(plan.stft.inverse(stems)).abs()
    alpha = min(plan.core.settings.alpha, UPPER_ALPHA)  # at 1, nothing would keep the sources in order
    yield refit.demixing(own_band, deviation, alpha, plan.main, plan.mics)
    yield from (_above(band, stems, plan) for band in upper_bands)


def _above(band: Tensor, stems: Tensor, plan: Plan) -> Tensor:
    return refit.demixing(band, refit.deviation_above(band, stems), UPPER_ALPHA, plan.main, plan.mics)
