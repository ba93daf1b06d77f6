"""Filters that don't change over time: a demixing matrix for each bin."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from lightning_posm.bss import Iteration
from lightning_posm.separator.filters.array import ArrayFilters, sounding_frames
from lightning_posm.separator.guides import UPPER_ALPHA, guide_of, guided
from lightning_posm.separator.plan import FirstPass, Plan, best_stems

FULL_EXCERPT_MICS = 4  # more main microphones get a shorter excerpt
EARLY_FRAMES = 110  # at least, of an excerpt that has more, which the networks hear before their last updates
LATE_UPDATES = 2
GUIDED_ITERATIONS = 8  # with a guide alone, and then as many with the NMF beside it


@dataclass(frozen=True)
class FixedFilters(ArrayFilters):
    plan: Plan
    demixing: Tensor  # (mics wanted, sources, mics, bins)

    @staticmethod
    def excerpt_share(plan: Plan) -> float:
        return min(1, FULL_EXCERPT_MICS / len(plan.main))

    @staticmethod
    def separate_band(plan: Plan, x: Tensor) -> tuple[Iteration, Tensor]:
        """Of a long excerpt, the networks hear only a part until their last updates: they take most of the time."""
        core, every = plan.core, x.shape[-1] // EARLY_FRAMES
        all_named = core.given_source_model is None and all(network is not None for network in core.networks)
        if every < 2 or core.settings.n_outer <= LATE_UPDATES + 1 or not all_named:
            return ArrayFilters.separate_band(plan, x)
        part = torch.cat(x.split(16, -1)[::every], -1)
        fewer = {"n_outer": core.settings.n_outer - LATE_UPDATES, "wiener_refit": False}
        early = core.replace(**core.settings.networks_leading | fewer).fit(part)
        last = core.replace(n_outer=LATE_UPDATES + 1, nmf_warmup=1).fit(x, after=early)  # which starts at number 1
        return last, best_stems(last)

    @staticmethod
    def spatial_result(plan: Plan, last: Iteration, item: int) -> Tensor:
        """Matrices (mics, bins, sources, mics) to the stems at each main microphone."""
        return torch.stack([last.demixing(mic)[item] for mic in range(len(plan.main))])

    @classmethod
    def fit(cls, first: FirstPass) -> Self:
        plan, guide = first.plan, guide_of(first.plan)
        is_final = not plan.long_window and len(plan.main) == len(first.excerpt)
        bands = [first.spatial[plan.mics] if is_final else _refitted(first)]
        upper_bands = guide.upper_bands(first, plan.filter_stft, partial(_rough_stems, plan))
        bands += [_demixing(plan, band, deviation, guide.alpha) for band, deviation in upper_bands]
        return cls(plan, torch.cat(bands, 1).movedim(1, -1).to(first.x.dtype).contiguous())

    def apply(self, waveform: Tensor) -> Tensor:
        """Demix, post-filter the networks' band, and refine. The last stem is what the others leave."""
        plan, shape = self.plan, (len(self.plan.mics), -1)
        own_band: list[Tensor] = []  # runs of frames, of the channels and then the outputs

        def keep(*spectrograms: Tensor) -> None:
            own_band.append(torch.cat([each.mT[..., : plan.filter_stft.n_bins] for each in spectrograms]))

        outputs = plan.filtered(waveform, self.demixing[:, :-1].flatten(0, 1), keep)
        stems = linear = _with_the_last(outputs.unflatten(0, shape), waveform[plan.mics])
        if plan.core.settings.post_filter:
            x, in_band = plan.stft(plan.filter_stft.inverse(torch.cat(own_band, -2).mT)).tensor_split([len(waveform)])
            change = _post_filters_change(x, _with_the_last(in_band.unflatten(0, shape), x[plan.mics]), plan)
            outputs = outputs + plan.to_waveform(change[:, :-1].flatten(0, 1), outputs.shape[-1])
            stems = _with_the_last(outputs.unflatten(0, shape), waveform[plan.mics])
        if plan.full_band and plan.refines:
            return plan.full_band.of_array(waveform[plan.pair], stems, linear, plan.mics.index(plan.ref_mic))
        return stems


def _refitted(first: FirstPass) -> Tensor:
    """The filters of the networks' band in their own STFT and on all microphones, guided by the first pass's stems."""
    plan = first.plan
    deviation = plan.filter_stft(plan.stft.inverse(first.stems)).abs()
    alpha = min(plan.core.settings.nmf_weight, UPPER_ALPHA)  # at 1, nothing would keep the sources in order
    return _demixing(plan, plan.own_band(first.excerpt, plan.filter_stft), deviation, alpha)


def _rough_stems(plan: Plan, band: Tensor, deviation: Tensor) -> Tensor:
    """An NMF would add nothing to these, which the full-band network corrects."""
    separator = guided(plan.core, deviation, alpha=0.0, n_outer=1, n_inner=GUIDED_ITERATIONS)
    return separator.fit(band[plan.main]).stems(plan.main.index(plan.ref_mic))


def _demixing(plan: Plan, band: Tensor, deviation: Tensor, alpha: float) -> Tensor:
    """Matrices (mics wanted, bins, sources, mics) for `band` (mics, bins, frames), whose sources have this `deviation`.

    With spare microphones they are the mean of two fits: one on all, which cancels more, and one on the main ones,
    which overfits less.
    """
    separator = guided(
        plan.core, deviation, alpha=alpha, n_outer=2, n_inner=GUIDED_ITERATIONS, nmf_warmup=1, unscaled_nmf=True
    )
    on_all = separator.fit(band)
    matrices = torch.stack([on_all.demixing(mic) for mic in plan.mics])
    if len(plan.main) < len(band):
        on_main = separator.fit(band[plan.main])
        for index, mic in enumerate(plan.mics):
            if mic in plan.main:
                matrices[index] /= 2
                matrices[index][..., plan.main] += on_main.demixing(plan.main.index(mic)) / 2
    return matrices


def _with_the_last(stems: Tensor, total: Tensor) -> Tensor:
    return torch.cat([stems, (total - stems.sum(1))[:, None]], 1)


def _post_filters_change(x: Tensor, stems: Tensor, plan: Plan) -> Tensor:
    """What the post-filter adds to `stems` (mics wanted, sources, bins, frames), judged at the reference microphone."""
    change, reference = torch.zeros_like(stems), plan.mics.index(plan.ref_mic)
    if len(frames := sounding_frames(stems[reference])) > 1:
        stems = stems[..., frames]
        change[..., frames] = plan.core.post_filter(stems[reference], stems, x[plan.main][..., frames]) - stems
    return change
