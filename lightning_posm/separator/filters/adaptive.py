"""Filters that change with every frame, such as the full-rank model's. The source models run on each block."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lightning_posm.bss import Iteration
from lightning_posm.bss.gradients import map_tensors
from lightning_posm.bss.iteration import SpatialFit
from lightning_posm.bss.precision import matmul
from lightning_posm.separator.filters.array import ArrayFilters, sounding_frames
from lightning_posm.separator.guides import deviation_above, guide_of, guided, magnitude
from lightning_posm.separator.plan import FirstPass, Plan

RENDERING_UPDATES = 4  # of the networks, for each block
FITTING_ITERATIONS, RENDERING_ITERATIONS = 10, 3  # in the bands above the networks'
MOST_ALPHA = 0.5  # there
LOAD = 1e-6  # of a covariance's mean diagonal


@dataclass(frozen=True)
class AdaptiveFilters(ArrayFilters):
    plan: Plan
    bands: list[SpatialFit]
    linear: (
        Tensor | None
    )  # the nearest fixed filters (mics wanted, sources, main mics, bins), for the full-band network

    @staticmethod
    def excerpt_share(plan: Plan) -> float:
        return 2 / len(plan.main)

    @staticmethod
    def spatial_result(plan: Plan, last: Iteration, item: int) -> SpatialFit:
        return map_tensors(lambda tensor: tensor[item, None], last.spatial_fit())

    @classmethod
    def fit(cls, first: FirstPass) -> Self:
        plan, guide = first.plan, guide_of(first.plan)
        assert isinstance(first.spatial, SpatialFit)
        bands, linear = [first.spatial], []
        if plan.full_band:
            last = _fit_guided(plan, first.x, magnitude(first.stems), 0.0, 1, first.spatial)
            linear.append(_nearest_fixed_filters(first.x, _stems(plan, last)))

        def separate(band: Tensor, deviation: Tensor, alpha: float) -> Tensor:
            return _fit_guided(plan, band[plan.main], deviation, alpha, FITTING_ITERATIONS).stems()

        for band, deviation in guide.upper_bands(first, plan.stft, separate):
            last = _fit_guided(plan, band[plan.main], deviation, guide.alpha, FITTING_ITERATIONS)
            bands.append(last.spatial_fit())
            if plan.full_band:
                linear.append(_nearest_fixed_filters(band[plan.main], _stems(plan, last)))
        return cls(plan, bands, torch.cat(linear, -1) if linear else None)

    def apply(self, waveform: Tensor) -> Tensor:
        plan, stft = self.plan, self.plan.at_rate(self.plan.stft)
        spectrogram, n_sources = stft(waveform[plan.main]), len(plan.core.networks)
        shares = (spectrogram[_wanted(plan), None] / n_sources).repeat(1, n_sources, 1, 1)
        if len(frames := sounding_frames(spectrogram)) < 2:
            return stft.inverse(shares, waveform.shape[-1])

        def to_waveform(bands: list[Tensor]) -> Tensor:
            separated = shares.clone()
            separated[..., frames] = torch.cat(bands, -2)[..., : stft.n_bins, :]
            return stft.inverse(separated, waveform.shape[-1])

        own_band, *upper_bands = plan.bands(spectrogram[..., frames], plan.stft)
        last = plan.core.replace(n_outer=min(plan.core.settings.n_outer, RENDERING_UPDATES)).fit(
            own_band, start=self.bands[0]
        )
        stems = last.stems()
        own = plan.core.post_filter(stems, _stems(plan, last), own_band)
        if not plan.full_band:
            deviations = [deviation_above(band, stems) for band in upper_bands]
            return to_waveform([own, *self._upper_stems(upper_bands, deviations)])

        assert self.linear is not None
        by_fixed_filters = (self.linear[..., : stft.n_bins, None] * spectrogram[..., frames]).sum(2)
        linear, reference = to_waveform([by_fixed_filters]), plan.mics.index(plan.ref_mic)
        result = to_waveform([own, by_fixed_filters[..., plan.stft.n_bins :, :]])
        if upper_bands:
            guide = plan.full_band.of_array(waveform[plan.pair], result[reference, None], linear[reference, None])[0]
            deviations = plan.bands(magnitude(stft(guide)[..., frames]), plan.stft)[1:]
            result = to_waveform([own, *self._upper_stems(upper_bands, deviations)])
        return plan.full_band.of_array(waveform[plan.pair], result, linear, reference) if plan.refines else result

    def _upper_stems(self, bands: list[Tensor], deviations: list[Tensor]) -> list[Tensor]:
        plan, alpha = self.plan, guide_of(self.plan).alpha
        parts = zip(bands, deviations, self.bands[1:], strict=True)
        return [
            _stems(plan, _fit_guided(plan, x, deviation, alpha, RENDERING_ITERATIONS, start))
            for x, deviation, start in parts
        ]


def _fit_guided(
    plan: Plan, band: Tensor, deviation: Tensor, alpha: float, n_iterations: int, start: SpatialFit | None = None
) -> Iteration:
    ref_mic = plan.core.settings.ref_mic
    separator = guided(
        plan.core,
        deviation,
        alpha=min(alpha, MOST_ALPHA),
        n_outer=1,
        n_inner=n_iterations,
        spatial="full_rank",
        floor_by_bin=True,
        ref_mic=ref_mic,
    )
    return separator.fit(band, start=start)


def _wanted(plan: Plan) -> list[int]:
    """The microphones at which the stems are wanted, as positions among the main ones."""
    return [plan.main.index(mic) for mic in plan.mics]


def _stems(plan: Plan, last: Iteration) -> Tensor:
    return torch.stack([last.stems(mic) for mic in _wanted(plan)])


def _nearest_fixed_filters(x: Tensor, stems: Tensor) -> Tensor:
    """Least-squares filters (mics wanted, sources, mics, bins) from x (mics, bins, frames) to `stems`.

    Their outputs sum to what the stems sum to.
    """
    by_bin, targets = x.transpose(0, 1).contiguous(), stems.flatten(0, 1).transpose(0, 1).contiguous()
    covariance, cross = (matmul(each, by_bin.mH).to(torch.complex128) for each in (by_bin, targets))
    load = LOAD * covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None, None] + 1e-30
    loaded = covariance + load * torch.eye(len(x), device=x.device)
    filters = torch.linalg.solve_ex(loaded, cross, left=False).result
    return filters.movedim(0, -1).unflatten(0, stems.shape[:2]).to(x.dtype)
