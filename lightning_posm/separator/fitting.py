"""The fit stage: all that is learned from a recording."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import STFT, PoSMIDLMA, refit
from lightning_posm.recording import Survey

FIT_SECONDS = 120  # the filters don't change over time, so this much of a recording decides them
FIT_SAMPLES = 48_000_000  # over all channels, which shortens that at the highest rates
FIT_FRAMES = 8000  # and with the shortest windows
UPPER_ALPHA = 0.9  # above the networks' band, the NMF leads


@dataclass(frozen=True)
class Plan:
    """How one recording is to be separated. Microphones are positions among the surveyed channels."""

    core: PoSMIDLMA  # for the networks' band, on the `main` microphones
    ratio: float  # of the recording's rate to the networks'
    long_window: bool
    main: list[int]
    ref_mic: int
    mics: list[int]  # at which the stems are wanted

    @classmethod
    def make(cls, core: PoSMIDLMA, sample_rate: int, long_window: bool, survey: Survey, images: bool) -> "Plan":
        everyone, is_linear = list(range(len(survey.channels))), core.settings.spatial == "ip"
        main = survey.main if is_linear or not images else everyone
        ratio, mics = survey.recording.sample_rate / sample_rate, everyone if images else [survey.ref_mic]
        plan = cls(core, ratio, long_window and is_linear, main, survey.ref_mic, mics)
        return replace(plan, core=plan.core_with(ref_mic=main.index(survey.ref_mic)))

    def core_with(self, **changes: Any) -> PoSMIDLMA:
        return PoSMIDLMA(list(self.core.networks), stft=self.core.stft, **asdict(self.core.settings) | changes)

    @property
    def stft(self) -> STFT:
        """The networks' own."""
        return self.core.stft or STFT()

    @property
    def filter_stft(self) -> STFT:
        return refit.lengthened(self.stft) if self.long_window else self.stft

    def at_rate(self, stft: STFT) -> STFT:
        return refit.at_rate(stft, self.ratio)

    def bands(self, spectrogram: Tensor, stft: STFT) -> list[Tensor]:
        """The bins of `stft`, filled up with silence if the recording has fewer, and then each band above them."""
        own, *upper = spectrogram.split(stft.n_bins, -2)
        return [pad(own, (0, 0, 0, stft.n_bins - own.shape[-2])) if own.shape[-2] < stft.n_bins else own, *upper]

    def excerpt_seconds(self, survey: Survey) -> float:
        rate = survey.recording.sample_rate
        seconds = FIT_SECONDS if self.core.settings.spatial == "ip" else FIT_SECONDS * 2 / len(self.main)
        by_frames = FIT_FRAMES * self.at_rate(self.stft).hop_length / rate
        return min(seconds, FIT_SAMPLES / (len(survey.channels) * rate), by_frames)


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


def fit(excerpt: Tensor, plan: Plan) -> Fit:
    """Learn from (mics, samples) at the recording's rate."""
    own_band, *upper_bands = plan.bands(plan.at_rate(plan.stft)(excerpt[plan.main]), plan.stft)
    first = plan.core.fit(own_band)
    stems = first.stems() if first.guide is None else first.guide[0]
    if plan.core.settings.spatial == "full_rank":
        upper = [refit.full_rank_above(band, stems, plan.core.settings.ref_mic).covariances() for band in upper_bands]
        return Places(plan, [first.covariances(), *upper])
    if plan.long_window or len(plan.main) < len(excerpt):
        return Filters(plan, torch.cat(list(_refitted(excerpt, stems, plan)), 1))
    own = torch.stack([first.demixing(mic) for mic in plan.mics])
    return Filters(plan, torch.cat([own, *(_above(band, stems, plan) for band in upper_bands)], 1))


def _refitted(excerpt: Tensor, stems: Tensor, plan: Plan) -> Iterator[Tensor]:
    """Each band's filters in the filters' own STFT and on all microphones, with `stems` as the source model."""
    own_band, *upper_bands = plan.bands(plan.at_rate(plan.filter_stft)(excerpt), plan.filter_stft)
    deviation = plan.filter_stft(plan.stft.inverse(stems)).abs()
    alpha = min(plan.core.settings.alpha, UPPER_ALPHA)  # at 1, nothing would keep the sources in order
    yield refit.demixing(own_band, deviation, alpha, plan.main, plan.mics)
    yield from (_above(band, stems, plan) for band in upper_bands)


def _above(band: Tensor, stems: Tensor, plan: Plan) -> Tensor:
    return refit.demixing(band, refit.deviation_above(band, stems), UPPER_ALPHA, plan.main, plan.mics)
