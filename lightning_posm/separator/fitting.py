"""The fit stage: all that is learned from a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby, islice
from typing import Any

import torch
from torch import Tensor

from lightning_posm.bss import STFT, Iteration, PoSMIDLMA, movement, refit
from lightning_posm.recording import Survey
from lightning_posm.separator import crowd
from lightning_posm.separator.sections import Search, Section
from lightning_posm.separator.transforms import Transforms

FIT_SECONDS = 120  # a section's filters don't change over time, so this much of it decides them
FIT_SAMPLES = 48_000_000  # over all channels, which shortens that at the highest rates
FIT_FRAMES = 8000  # and with the shortest windows
EARLY_FRAMES, UPPER_FRAMES = 110, 220  # at least, of an excerpt that has more
LATE_UPDATES = 2
BATCH_FRAMES = 1000  # over a batch's items
UPPER_ALPHA = 0.9  # above the networks' band, the NMF leads


@dataclass(frozen=True)
class Plan(Transforms):
    """How one recording is to be separated. Microphones are positions among the surveyed channels."""

    core: PoSMIDLMA  # for the networks' band, on the `main` microphones
    main: list[int]
    ref_mic: int
    mics: list[int]  # at which the stems are wanted
    for_a_crowd: "Plan | None" = None  # takes over if `rest` turns out to be several players
    owners: Sequence[int] = ()  # each source's stem, where there are more sources than stems

    @classmethod
    def make(cls, core: PoSMIDLMA, sample_rate: int, long_window: bool, survey: Survey, images: bool) -> "Plan":
        everyone, is_linear = list(range(len(survey.channels))), core.settings.spatial == "ip"
        main = survey.main if is_linear or not images else everyone
        ratio, mics = survey.recording.sample_rate / sample_rate, everyone if images else [survey.ref_mic]
        plan = cls(core.stft or STFT(), ratio, long_window and is_linear, core, main, survey.ref_mic, mics)
        return replace(plan, core=plan.core_with(ref_mic=main.index(survey.ref_mic)))

    def ready_for_a_crowd(self, full_rank: "Plan", n_mics: int) -> "Plan":
        """With a plan to fall back on if a stem is `rest`: on all microphones if they suffice, or else `full_rank`."""
        more, owners = crowd.unnamed(list(self.core.networks))
        if not more:
            return self
        plan = replace(self, main=list(range(n_mics))) if n_mics >= len(owners) else full_rank
        settings: dict[str, Any] = asdict(plan.core.settings) | {"ref_mic": plan.main.index(self.ref_mic)}
        core = PoSMIDLMA([*self.core.networks, *more], stft=self.stft, **settings)
        return replace(self, for_a_crowd=replace(plan, core=core, owners=owners))

    def core_with(self, **changes: Any) -> PoSMIDLMA:
        return PoSMIDLMA(list(self.core.networks), stft=self.core.stft, **asdict(self.core.settings) | changes)


@dataclass(frozen=True)
class Filters:
    """A fit by iterative projection."""

    plan: Plan
    demixing: Tensor  # (mics wanted, sources, mics, bins)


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
    x: Tensor  # of the `main` microphones
    stems: Tensor
    spatial: Tensor  # as in `Places`, or else demixing matrices (mics, bins, sources, mics) to each of `main`
    is_crowded: Tensor

    @classmethod
    def together(cls, plan: Plan, excerpts: Sequence[Tensor]) -> list["Draft"]:
        """Of excerpts of one shape, as a batch."""
        x = torch.stack([plan.own_band(excerpt)[plan.main] for excerpt in excerpts])
        last = _separated(x, plan)
        if plan.core.settings.spatial == "ip":
            spatial = torch.stack([last.demixing(mic) for mic in range(len(plan.main))], 1)
        else:
            spatial = last.covariances()
        stems = last.stems() if last.guide is None else last.guide
        return [cls(plan, *each) for each in zip(excerpts, x, stems, spatial, crowd.is_crowded(last), strict=True)]

    def votes(self) -> movement.Votes:
        return movement.votes_of_a_pair(self._pair(), self.stems.detach())

    def places(self) -> Tensor:
        return movement.places(self._pair(), self.stems.detach())

    def _pair(self) -> Tensor:
        return self.x.detach()[[0, -1]]


def _separated(x: Tensor, plan: Plan) -> Iteration:
    """Of a long excerpt, the networks hear only a part until their last updates: they take most of the time."""
    settings, share = plan.core.settings, x.shape[-1] // EARLY_FRAMES
    all_named = all(network is not None for network in plan.core.networks)
    if share < 2 or settings.spatial != "ip" or settings.n_outer <= LATE_UPDATES + 1 or not all_named:
        return plan.core.fit(x)
    part = torch.cat(x.split(16, -1)[::share], -1)
    early = plan.core_with(n_outer=settings.n_outer - LATE_UPDATES, wiener_refit=False).fit(part)
    return plan.core_with(n_outer=LATE_UPDATES + 1, nmf_warmup=0).fit(x, after=early)


def first_drafts(surveys: Sequence[Survey], plans: Sequence[Plan], device: torch.device | None) -> Iterator[Draft]:
    """Each recording's draft. Neighbours that are to be treated alike, as clean ones are, share a batch."""
    excerpts = (each.excerpt(_seconds(each, plan)).to(device) for each, plan in zip(surveys, plans, strict=True))

    def kind(item: tuple[Plan, Tensor]) -> tuple:
        plan, excerpt = item
        return excerpt.shape, plan.core.settings, plan.main, plan.ref_mic

    def in_batches(alike: Iterator[tuple[Plan, Tensor]]) -> Iterator[Draft]:
        for plan, first in alike:
            others = islice(alike, BATCH_FRAMES * plan.hop // first.shape[-1])
            yield from Draft.together(plan, [first, *(excerpt for _, excerpt in others)])

    for _, alike in groupby(zip(plans, excerpts, strict=True), kind):
        yield from in_batches(alike)


def fit(
    survey: Survey,
    plan: Plan,
    device: torch.device | None = None,
    first: Draft | None = None,
    follows_moves: bool = True,
) -> Iterator[Section[Fit]]:
    """A fit for each section of the recording. Sources that could swap keep their order from one to the next."""
    if plan.for_a_crowd:
        first = first or next(first_drafts([survey], [plan], device))
        plan, first = (plan.for_a_crowd, None) if first.is_crowded else (plan, first)
    search = Search(survey, _seconds(survey, plan), plan.hop, lambda part: Draft.together(plan, [part.to(device)])[0])
    kinds, before = [getattr(each, "name", each) for each in plan.core.networks], None
    for section in search.sections(first, follows_moves):
        order = list(range(len(kinds)))
        if section.stop - section.start < survey.n_samples:
            places = section.fit.places()
            order = order if before is None else movement.same_order(before, places, kinds)
            before = places[order]
        yield Section(section.start, section.stop, _finished(section.fit, order))


def _seconds(survey: Survey, plan: Plan) -> float:
    return excerpt_seconds(survey, plan, 1 if plan.core.settings.spatial == "ip" else 2 / len(plan.main))


def excerpt_seconds(survey: Survey, transforms: Transforms, share: float = 1) -> float:
    rate = survey.recording.sample_rate
    return min(share * FIT_SECONDS, FIT_SAMPLES / (len(survey.channels) * rate), FIT_FRAMES * transforms.hop / rate)


def thinning(n_frames: int) -> int:
    """Bands above the networks' are fitted to one in so many frames."""
    return max(1, n_frames // UPPER_FRAMES)


def _finished(draft: Draft, order: list[int]) -> Fit:
    """The fit in every band."""
    plan, every = draft.plan, thinning(draft.x.shape[-1])
    refitted, stems = plan.long_window or len(plan.main) < len(draft.excerpt), draft.stems[..., ::every]
    if plan.core.settings.spatial == "full_rank":
        upper_bands = plan.analyse(draft.excerpt[plan.main], plan.stft, every)[1:]
        upper = [refit.full_rank_above(band, stems, plan.core.settings.ref_mic).covariances() for band in upper_bands]
        return Places(plan, [band[order] for band in (draft.spatial, *upper)])
    own_band, *upper_bands = plan.analyse(draft.excerpt, plan.filter_stft, every)
    own = _refitted(own_band, draft) if refitted else draft.spatial[plan.mics]
    above = (refit.demixing(x, refit.deviation_above(x, stems), UPPER_ALPHA, plan.main, plan.mics) for x in upper_bands)
    return Filters(plan, torch.cat([own, *above], 1)[:, :, order].movedim(1, -1).to(own_band.dtype).contiguous())


def _refitted(own_band: Tensor, draft: Draft) -> Tensor:
    """The filters in their own STFT and on all microphones, with the draft's stems as the source model."""
    plan = draft.plan
    deviation = plan.filter_stft(plan.stft.inverse(draft.stems)).abs()
    alpha = min(plan.core.settings.alpha, UPPER_ALPHA)  # at 1, nothing would keep the sources in order
    return refit.demixing(own_band, deviation, alpha, plan.main, plan.mics)
