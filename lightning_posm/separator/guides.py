"""Source models for sources that are already roughly known: above the networks' band, or in a longer window."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from lightning_posm.bss import STFT, PoSMIDLMA, Settings, factory
from lightning_posm.bss.levels import power
from lightning_posm.separator.full_band import in_parts
from lightning_posm.separator.plan import FirstPass, Plan

UPPER_ALPHA = 0.9  # beside an envelope, the NMF leads
UPPER_FRAMES = 220  # at least, of an excerpt that has more, to which the upper bands are fitted
RUN_FRAMES = 16  # of those in a row, where a network has to hear them
ENVELOPE_FLOOR = 0.03  # of the mixture's power: a source that has faded out counts as steady, not as its leakage
TINY = 1e-20


# From a band (mics, bins, frames) and its sources' deviations to rough stems at the reference microphone.
SeparateBand = Callable[[Tensor, Tensor], Tensor]


class Guide(Protocol):
    """Says how loud each source is above the networks' band."""

    alpha: float  # the weight of the NMF beside it

    def upper_bands(self, first: FirstPass, stft: STFT, separate: SeparateBand) -> list[tuple[Tensor, Tensor]]:
        """For each band above the networks': some frames of all microphones, and the sources' deviations there."""


class EnvelopeGuide:
    """Continues each stem's envelope upwards. It serves blind methods, and models without a full-band network."""

    alpha = UPPER_ALPHA

    def upper_bands(self, first: FirstPass, stft: STFT, separate: SeparateBand) -> list[tuple[Tensor, Tensor]]:
        every = thinning(first.x.shape[-1])
        bands = first.plan.analyse(first.excerpt, stft, every, first_band=1)
        return [(band, deviation_above(band, first.stems[..., ::every])) for band in bands]


class NetworkGuide:
    """The full-band network corrects a first separation by the envelopes, which may give a source the wrong name."""

    alpha = 0.5

    def upper_bands(self, first: FirstPass, stft: STFT, separate: SeparateBand) -> list[tuple[Tensor, Tensor]]:
        plan, stage = first.plan, first.plan.full_band
        assert stage
        if plan.ratio <= 1:
            return []
        excerpt, below = thinned(plan, first.excerpt, plan.to_waveform(first.stems, first.excerpt.shape[-1]))
        bands, stems = plan.analyse(excerpt, stft, first_band=1), plan.own_band(below)
        above = [separate(band, deviation_above(band, stems)) for band in bands]
        above = [stems.new_zeros(len(stems), stft.n_bins, stems.shape[-1]), *above]
        whole = below + _inverse(plan.at_rate(stft), above, excerpt.shape[-1])
        whole = whole + (excerpt[plan.ref_mic] - whole.sum(0)) / len(whole)
        corrected = in_parts(stage.as_guide, excerpt[plan.pair], whole)
        deviations = plan.analyse(corrected, stft, first_band=1)
        return [(band, magnitude(deviation)) for band, deviation in zip(bands, deviations, strict=True)]


def _inverse(stft: STFT, bands: list[Tensor], length: int) -> Tensor:
    """Of all `bands` together. The transform is several times as fast on frames whose bins are adjacent in memory."""
    runs = zip(*(band.split(RUN_FRAMES, -1) for band in bands), strict=True)
    return stft.from_runs((torch.cat([band.mT for band in run], -1).mT for run in runs), bands[0].shape[-1], length)


def guide_of(plan: Plan) -> Guide:
    return NetworkGuide() if plan.full_band else EnvelopeGuide()


def guided(core: PoSMIDLMA, deviation: Tensor, **settings: Any) -> PoSMIDLMA:
    """A separator with the known `deviation` (sources, bins, frames) in the networks' place.

    It has the spatial model that `core` was given, if any, and none of its settings.
    """
    settings = {"n_bases": 10, "epsilon": 1e-2} | settings
    model = factory.guided_model_of(Settings(**settings), deviation)
    stand_ins = [nn.Identity()] * len(deviation)  # with no network, a source would be left to the NMF
    return PoSMIDLMA(stand_ins, source_model=model, spatial_model=core.given_spatial_model, **settings)


def deviation_above(band: Tensor, stems: Tensor) -> Tensor:
    """A source model for (mics, bins, frames) above the band of `stems` (sources, bins, frames).

    It is each stem's envelope in its top octave, times each bin's mixture power. That keeps the sources in
    order, and the NMF supplies the detail.
    """
    top = power(stems[:, stems.shape[1] // 2 :])
    envelope = (top / (top.sum(0).mean(-1, keepdim=True) + TINY)).mean(1, keepdim=True)
    level = torch.linalg.vector_norm(torch.view_as_real(band).flatten(-2), dim=(0, 2), keepdim=True)
    return level / (band.shape[0] * band.shape[2]) ** 0.5 * (envelope + ENVELOPE_FLOOR).sqrt()


def magnitude(spectrogram: Tensor) -> Tensor:
    """Quicker than `abs`, and with a gradient at 0 too."""
    return (power(spectrogram) + TINY).sqrt()


def thinning(n_frames: int) -> int:
    """Bands above the networks' are fitted to one in so many frames."""
    return max(1, n_frames // UPPER_FRAMES)


def thinned(plan: Plan, *waveforms: Tensor) -> list[Tensor]:
    """The same share of each waveform, in runs of a few seconds."""
    every = thinning(waveforms[0].shape[-1] // plan.hop)
    return [torch.cat(each.split(RUN_FRAMES * plan.hop, -1)[::every], -1) if every > 1 else each for each in waveforms]
