"""Filters that change with every frame, such as the full-rank model's. The source models run on each block."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lightning_posm.bss import Iteration
from lightning_posm.bss.gradients import map_tensors
from lightning_posm.bss.iteration import SpatialFit
from lightning_posm.bss.precision import matmul
from lightning_posm.bss.transforms import apply_matrices
from lightning_posm.separator.filters.array import ArrayFilters, sounding_frames
from lightning_posm.separator.guides import TINY, deviation_above, guide_of, guided, magnitude
from lightning_posm.separator.plan import FirstPass, Plan

FULL_EXCERPT_SOURCES = 2.4  # more sources get a shorter excerpt, as more than two microphones do
RENDERING_UPDATES = 2  # of the networks, for each block
FITTING_ITERATIONS, RENDERING_ITERATIONS = 10, 3  # in the bands above the networks'
MOST_ALPHA = 0.5  # there
ROUGH_WEIGHT = 0.35  # of the fixed filters' stems in a block's guide there, which is a geometric mean
LOAD = 1e-6  # of a covariance's mean diagonal


class _FirstResult(NamedTuple):
    fit: SpatialFit
    stems: Tensor  # (mics wanted, sources, bins, frames)


@dataclass(frozen=True)
class AdaptiveFilters(ArrayFilters):
    plan: Plan
    bands: list[SpatialFit]
    linear: Tensor  # the nearest fixed filters (mics wanted, sources, mics, bins)
    whole: list[Tensor] | None  # each band's stems, if the excerpt was the whole recording

    @staticmethod
    def excerpt_share(plan: Plan) -> float:
        return min(1, 2 / len(plan.main), FULL_EXCERPT_SOURCES / len(plan.kinds))

    @staticmethod
    def spatial_result(plan: Plan, last: Iteration, item: int) -> _FirstResult:
        return _FirstResult(map_tensors(lambda each: each[item, None], last.spatial_fit()), _stems(plan, last)[:, item])

    @classmethod
    def fit(cls, first: FirstPass) -> Self:
        plan, guide = first.plan, guide_of(first.plan)
        fits, linear, whole = [], [], []

        def keep(x: Tensor, fit: SpatialFit, stems: Tensor) -> None:
            fits.append(fit)
            linear.append(_nearest_fixed_filters(x, stems))
            if first.is_whole:
                whole.append(stems)

        def separate(band: Tensor, deviation: Tensor) -> Tensor:
            return _fit_guided(plan, band[plan.main], deviation, MOST_ALPHA, FITTING_ITERATIONS).stems()

        keep(first.x, first.spatial.fit, plan.core.post_filter(first.stems, first.spatial.stems, first.x))
        for band, deviation in guide.upper_bands(first, plan.stft, separate):
            last = _fit_guided(plan, band[plan.main], deviation, guide.alpha, FITTING_ITERATIONS)
            keep(band[plan.main], last.spatial_fit(), _stems(plan, last))
        return cls(plan, fits, torch.cat(linear, -1), whole or None)

    def apply(self, waveform: Tensor) -> Tensor:
        plan, stft = self.plan, self.plan.at_rate(self.plan.stft)
        spectrogram = stft(waveform[plan.main])
        n_sources, n_frames = len(plan.core.networks), spectrogram.shape[-1]
        frames = sounding_frames(spectrogram)
        is_all = bool(self.whole) or len(frames) == n_frames
        x = spectrogram if is_all else spectrogram[..., frames]

        def to_waveform(bands: list[Tensor]) -> Tensor:
            """Frames of digital silence are shared equally."""
            separated = torch.cat([band.mT for band in bands], -1).mT[..., : stft.n_bins, :]
            if not is_all:
                shares = (spectrogram[_wanted(plan), None] / n_sources).repeat(1, n_sources, 1, 1)
                separated = shares.index_copy(-1, frames, separated)
            return stft.inverse(separated, waveform.shape[-1])

        if x.shape[-1] < 2:
            return waveform[plan.mics, None].expand(-1, n_sources, -1) / n_sources
        reference, by_fixed_filters = plan.mics.index(plan.ref_mic), apply_matrices(self.linear, x)
        result = to_waveform(self.whole or self._stems_by_band(x, by_fixed_filters[reference]))
        if plan.full_band and plan.refines:
            return plan.full_band.of_array(waveform[plan.pair], result, to_waveform([by_fixed_filters]), reference)
        return result

    def _stems_by_band(self, x: Tensor, rough: Tensor) -> list[Tensor]:
        """Algorithm 1 on a block, from the fitted spatial model and the `rough` stems of its nearest fixed filters."""
        plan = self.plan
        own, *upper = zip(plan.bands(x, plan.stft), plan.bands(rough, plan.stft), self.bands, strict=True)
        stems = self._own_stems(*own)
        below = stems[plan.mics.index(plan.ref_mic)]
        return [stems, *(self._upper_stems(*band, below) for band in upper)]

    def _own_stems(self, x: Tensor, rough: Tensor, start: SpatialFit) -> Tensor:
        core = self.plan.core
        n_outer = min(core.settings.n_outer, RENDERING_UPDATES)
        brief = core.replace(n_outer=n_outer, nmf_warmup=min(core.settings.nmf_warmup, n_outer - 1))
        stems = _stems(self.plan, brief.fit(x, start=start, stems=rough))
        return core.post_filter(stems[self.plan.mics.index(self.plan.ref_mic)], stems, x)

    def _upper_stems(self, x: Tensor, rough: Tensor, start: SpatialFit, below: Tensor) -> Tensor:
        """Fixed filters know where a source is, and its envelope `below` when it plays. The guide has both."""
        envelope = deviation_above(x, below)
        deviation = torch.lerp((envelope + TINY).log(), magnitude(rough).log(), ROUGH_WEIGHT).exp()
        last = _fit_guided(self.plan, x, deviation, guide_of(self.plan).alpha, RENDERING_ITERATIONS, start)
        return _stems(self.plan, last)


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
