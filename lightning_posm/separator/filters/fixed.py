"""Filters that don't change over time: a demixing matrix for each bin."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_posm.bss import Iteration
from lightning_posm.bss.stft import apply_matrices
from lightning_posm.separator.filters import guides
from lightning_posm.separator.filters.plan import Attempt, FirstPass, Plan, best_stems, sounding_frames

FULL_EXCERPT_MICS = 4  # More main microphones get a shorter excerpt.
LATE_UPDATES = 2  # So many of the networks' last updates hear all frames of a long excerpt.
GUIDED_ITERATIONS = 8  # A band gets so many with its guide alone, and then as many with the NMF beside it.


@dataclass(frozen=True, kw_only=True)
class FixedPlan(Plan):
    """Its filters are matrices (mics wanted, sources, mics, bins)."""

    @property
    def excerpt_share(self) -> float:
        return min(1, FULL_EXCERPT_MICS / len(self.main))

    def separate_band(self, x: Tensor) -> Iteration:
        """The networks take most of the time, so they may hear only a part of the frames until their last updates."""
        core, every = self.core, x.shape[-1] // (self.tuning.early_frames or x.shape[-1])
        all_named = core.given_source_model is None and all(network is not None for network in core.networks)
        if every < 2 or core.settings.n_outer <= LATE_UPDATES + 1 or not all_named:
            return core.fit(x)
        early_core = core.with_fixed_alpha(n_outer=core.settings.n_outer - LATE_UPDATES, wiener_refit=False)
        early = early_core.fit(guides.some_runs(x, guides.RUN_FRAMES, every))
        stems = torch.stack(
            [apply_matrices(W.movedim(0, -1), each) for W, each in zip(early.demixing().to(x.dtype), x, strict=True)]
        )
        return core.with_fixed_alpha(n_outer=LATE_UPDATES, nmf_warmup=0).fit(x, start=early.spatial_fit(), stems=stems)

    def first_pass(self, attempt: Attempt) -> FirstPass:
        """It keeps the matrices (mics, bins, sources, mics) to the stems at each main microphone."""
        matrices = torch.stack([attempt.last.demixing(mic)[attempt.item] for mic in range(len(self.main))])
        return FirstPass(attempt.excerpt, attempt.x, best_stems(attempt), matrices)

    def fit(self, first: FirstPass, is_whole: bool) -> Tensor:
        is_final = not self.long_window and len(self.main) == len(first.excerpt)
        bands = [first.spatial[self.mics] if is_final else self._refitted(first)]
        alpha = guides.NETWORK_ALPHA if self.full_band else guides.ENVELOPE_ALPHA
        for band, deviation in guides.upper_bands(self, first, self.filter_stft, self._rough_stems):
            bands.append(self._demixing(band, deviation, alpha))
        return torch.cat(bands, 1).movedim(1, -1).to(first.x.dtype).contiguous()

    def apply(self, filters: Tensor, waveform: Tensor) -> Tensor:
        """Demix, post-filter the networks' band, and mask. The last stem is what the others leave."""
        shape = len(self.mics), -1
        own_band: list[Tensor] = []  # runs of frames, of the channels and then the outputs

        def keep(*spectrograms: Tensor) -> None:
            own_band.append(torch.cat([each.mT[..., : self.filter_stft.n_bins] for each in spectrograms]))

        outputs = self.filtered(waveform, filters[:, :-1].flatten(0, 1), keep)
        stems = linear = _with_the_last(outputs.unflatten(0, shape), waveform[self.mics])
        if self.core.settings.post_filter:
            x, in_band = self.stft(self.filter_stft.inverse(torch.cat(own_band, -2).mT)).tensor_split([len(waveform)])
            change = self._post_filters_change(x, _with_the_last(in_band.unflatten(0, shape), x[self.mics]))
            outputs = outputs + self.to_waveform(change[:, :-1].flatten(0, 1), outputs.shape[-1])
            stems = _with_the_last(outputs.unflatten(0, shape), waveform[self.mics])
        if self.full_band and self.refines:
            return self.full_band.of_array(waveform[self.pair], stems, linear, self.mics.index(self.ref_mic))
        return stems

    def _refitted(self, first: FirstPass) -> Tensor:
        """The filters of the networks' band in their own STFT and on all microphones, guided by the first stems."""
        deviation = self.filter_stft(self.stft.inverse(first.stems)).abs()
        alpha = min(self.core.settings.nmf_weight, guides.ENVELOPE_ALPHA)  # at 1, nothing keeps the sources in order
        return self._demixing(self.own_band(first.excerpt, self.filter_stft), deviation, alpha)

    def _rough_stems(self, band: Tensor, deviation: Tensor) -> Tensor:
        """Stems for the full-band network to correct. An NMF would add nothing to them."""
        separator = guides.guided(self.core, deviation, alpha=0.0, n_outer=1, n_inner=GUIDED_ITERATIONS)
        return separator.fit(band[self.main]).stems(self.main.index(self.ref_mic))

    def _demixing(self, band: Tensor, deviation: Tensor, alpha: float) -> Tensor:
        """Matrices (mics wanted, bins, sources, mics) for `band` (mics, bins, frames), given its sources' deviation.

        With spare microphones they are the mean of two fits: one on all, which cancels more, and one on the main ones,
        which overfits less.
        """
        separator = guides.guided(self.core, deviation, alpha=alpha, n_outer=2, n_inner=GUIDED_ITERATIONS, nmf_warmup=1)
        on_all = separator.fit(band)
        matrices = torch.stack([on_all.demixing(mic) for mic in self.mics])
        if len(self.main) < len(band):
            on_main = separator.fit(band[self.main])
            for index, mic in enumerate(self.mics):
                if mic in self.main:
                    matrices[index] /= 2
                    matrices[index][..., self.main] += on_main.demixing(self.main.index(mic)) / 2
        return matrices

    def _post_filters_change(self, x: Tensor, stems: Tensor) -> Tensor:
        """What the post-filter adds to `stems` (mics wanted, sources, bins, frames), by the reference microphone."""
        change, reference = torch.zeros_like(stems), self.mics.index(self.ref_mic)
        if len(frames := sounding_frames(stems[reference])) > 1:
            stems = stems[..., frames]
            change[..., frames] = self.core.post_filter(stems[reference], stems, x[self.main][..., frames]) - stems
        return change


def _with_the_last(stems: Tensor, total: Tensor) -> Tensor:
    return torch.cat([stems, (total - stems.sum(1))[:, None]], 1)
