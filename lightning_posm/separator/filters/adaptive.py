"""Filters that change with every frame, such as the full-rank model's. The source models run on each block."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import Iteration
from lightning_posm.bss.algorithm import SpatialFit
from lightning_posm.bss.stft import apply_matrices
from lightning_posm.bss.tensors import TINY, matmul
from lightning_posm.separator.filters import guides
from lightning_posm.separator.filters.plan import Attempt, FirstPass, Plan, best_stems, sounding_frames

FULL_EXCERPT_SOURCES = 2.4  # More sources get a shorter excerpt, as more than two microphones do.
FITTING_ITERATIONS, RENDERING_ITERATIONS = 10, 3  # in the bands above the networks'
# In those bands, a block's guide is a geometric mean, in which the fixed filters' stems have this weight.
ROUGH_WEIGHT = 0.35
LOAD = 1e-6  # of a covariance's mean diagonal


class AdaptiveFilters(NamedTuple):
    bands: list[SpatialFit]
    linear: Tensor  # the nearest fixed filters (mics wanted, sources, mics, bins)
    whole: list[Tensor]  # each band's stems, if the excerpt was the whole recording


@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(Plan):
    """Its filters are `AdaptiveFilters`."""

    @property
    def excerpt_share(self) -> float:
        return min(1, 2 / len(self.main), FULL_EXCERPT_SOURCES / len(self.kinds))

    def first_pass(self, attempt: Attempt) -> FirstPass:
        """It keeps the spatial model, and the stems (mics wanted, sources, bins, frames)."""
        spatial = attempt.last.spatial_fit().of_item(attempt.item), self._stems(attempt.last)[:, attempt.item]
        return FirstPass(attempt.excerpt, attempt.x, best_stems(attempt), spatial)

    def fit(self, first: FirstPass, is_whole: bool) -> AdaptiveFilters:
        fits, linear, whole = [], [], []

        def keep(x: Tensor, fit: SpatialFit, stems: Tensor) -> None:
            fits.append(fit)
            linear.append(_nearest_fixed_filters(x, stems))
            if is_whole:
                whole.append(stems)

        def separate(band: Tensor, deviation: Tensor) -> Iteration:
            return self._fit_guided(band[self.main], deviation, FITTING_ITERATIONS)

        spatial_fit, stems = first.spatial
        keep(first.x, spatial_fit, self.core.post_filter(first.stems, stems, first.x))
        for band, deviation in guides.upper_bands(self, first, self.stft, lambda *given: separate(*given).stems()):
            last = separate(band, deviation)
            keep(band[self.main], last.spatial_fit(), self._stems(last))
        return AdaptiveFilters(fits, torch.cat(linear, -1), whole)

    def apply(self, filters: AdaptiveFilters, waveform: Tensor, rough: Tensor | None = None) -> Tensor:
        """The source models start from the `rough` stems (sources, samples), or else from the fixed filters'."""
        stft = self.at_rate(self.stft)
        spectrogram = stft(waveform[self.main])
        n_sources, n_frames = len(self.core.networks), spectrogram.shape[-1]
        frames = sounding_frames(spectrogram)
        is_all = bool(filters.whole) or len(frames) == n_frames
        x = spectrogram if is_all else spectrogram[..., frames]

        def to_waveform(bands: list[Tensor]) -> Tensor:
            """Frames of digital silence are shared equally."""
            separated = torch.cat([band.mT for band in bands], -1).mT[..., : stft.n_bins, :]
            if not is_all:
                shares = (spectrogram[self._wanted, None] / n_sources).repeat(1, n_sources, 1, 1)
                separated = shares.index_copy(-1, frames, separated)
            return stft.inverse(separated, waveform.shape[-1])

        if x.shape[-1] < 2:
            return waveform[self.mics, None].expand(-1, n_sources, -1) / n_sources
        reference, by_fixed_filters = self.mics.index(self.ref_mic), apply_matrices(filters.linear, x)
        start = (
            by_fixed_filters[reference] if rough is None else stft(rough)[..., frames if not is_all else slice(None)]
        )
        result = to_waveform(filters.whole or self._stems_by_band(x, start, filters.bands))
        if self.full_band and self.refines:
            return self.full_band.of_array(waveform[self.pair], result, to_waveform([by_fixed_filters]), reference)
        return result

    def _stems_by_band(self, x: Tensor, rough: Tensor, starts: list[SpatialFit]) -> list[Tensor]:
        """Algorithm 1 on a block, from the fitted spatial model and `rough` stems."""
        own, *upper = zip(self.bands(x, self.stft), self.bands(rough, self.stft), starts, strict=True)
        stems = self._own_stems(*own)
        below = stems[self.mics.index(self.ref_mic)]
        return [stems, *(self._upper_stems(*band, below) for band in upper)]

    def _own_stems(self, x: Tensor, rough: Tensor, start: SpatialFit) -> Tensor:
        settings = self.core.settings.with_fixed_alpha()
        n_outer = min(settings.n_outer, self.tuning.block_updates or settings.n_outer)
        brief = self.core.with_fixed_alpha(n_outer=n_outer, nmf_warmup=min(settings.nmf_warmup, n_outer - 1))
        stems = self._stems(brief.fit(x, start=start, stems=rough))
        return self.core.post_filter(stems[self.mics.index(self.ref_mic)], stems, x)

    def _upper_stems(self, x: Tensor, rough: Tensor, start: SpatialFit, below: Tensor) -> Tensor:
        """Fixed filters know where a source is, and its envelope `below` when it plays. The guide has both."""
        envelope = guides.deviation_above(x, below)
        deviation = torch.lerp((envelope + TINY).log(), guides.magnitude(rough).log(), ROUGH_WEIGHT).exp()
        return self._stems(self._fit_guided(x, deviation, RENDERING_ITERATIONS, start))

    def _fit_guided(self, band: Tensor, deviation: Tensor, n_inner: int, start: SpatialFit | None = None) -> Iteration:
        separator = guides.guided(
            self.core,
            deviation,
            alpha=guides.NETWORK_ALPHA,
            n_outer=1,
            n_inner=n_inner,
            spatial="full_rank",
            floor_by_bin=True,
            ref_mic=self.core.settings.ref_mic,
        )
        return separator.fit(band, start=start)

    @property
    def _wanted(self) -> list[int]:
        """The microphones at which the stems are wanted, as positions among the main ones."""
        return [self.main.index(mic) for mic in self.mics]

    def _stems(self, last: Iteration) -> Tensor:
        return torch.stack([last.stems(mic) for mic in self._wanted])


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
