"""Source models for sources that are already roughly known: above the networks' band, or in a longer window."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm.bss import STFT, PoSMIDLMA, Settings
from lightning_posm.bss.settings import guided_model_of
from lightning_posm.bss.tensors import TINY, power
from lightning_posm.separator.filters.plan import FirstPass, Plan
from lightning_posm.separator.masking import in_parts

ENVELOPE_ALPHA, NETWORK_ALPHA = 0.9, 0.5  # The NMF's weight beside an envelope, and beside the full-band network.
UPPER_FRAMES = 220  # Of a long excerpt, the upper bands are fitted to this many frames or a few more.
RUN_FRAMES = 16  # Where a network has to hear those frames, so many of them are in a row.
ENVELOPE_FLOOR = 0.03  # With this share of the mixture's power added, a source that has faded out counts as steady.


# From a band (mics, bins, frames) and its sources' deviations to rough stems at the reference microphone.
SeparateBand = Callable[[Tensor, Tensor], Tensor]


def upper_bands(plan: Plan, first: FirstPass, stft: STFT, separate: SeparateBand) -> list[tuple[Tensor, Tensor]]:
    """For each band above the networks': some frames of all microphones, and the sources' deviations there.

    Each stem's envelope is continued upwards. That may give a source the wrong name, so a full-band network, if there
    is one, corrects a first separation by the envelopes.
    """
    if plan.ratio <= 1:
        return []
    if plan.full_band is None:
        every = thinning(first.x.shape[-1])
        bands = plan.analyse(first.excerpt, stft, every, first_band=1)
        return [(band, deviation_above(band, first.stems[..., ::every])) for band in bands]
    excerpt, below = thinned(plan, first.excerpt, plan.to_waveform(first.stems, first.excerpt.shape[-1]))
    bands, stems = plan.analyse(excerpt, stft, first_band=1), plan.own_band(below)
    above = [separate(band, deviation_above(band, stems)) for band in bands]
    above = [stems.new_zeros(len(stems), stft.n_bins, stems.shape[-1]), *above]
    whole = below + _inverse(plan.at_rate(stft), above, excerpt.shape[-1])
    whole = whole + (excerpt[plan.ref_mic] - whole.sum(0)) / len(whole)
    corrected = in_parts(plan.full_band.as_guide, excerpt[plan.pair], whole)
    deviations = plan.analyse(corrected, stft, first_band=1)
    return [(band, magnitude(deviation)) for band, deviation in zip(bands, deviations, strict=True)]


def _inverse(stft: STFT, bands: list[Tensor], length: int) -> Tensor:
    """The waveform of all `bands` together. The transform is fastest where a frame's bins are adjacent in memory."""
    runs = zip(*(band.split(RUN_FRAMES, -1) for band in bands), strict=True)
    return stft.from_runs((torch.cat([band.mT for band in run], -1).mT for run in runs), bands[0].shape[-1], length)


def guided(core: PoSMIDLMA, deviation: Tensor, **settings: Any) -> PoSMIDLMA:
    """A separator with the known `deviation` (sources, bins, frames) in the networks' place.

    It has the spatial model that `core` was given, if any, and none of its settings.
    """
    settings = {"n_bases": 10, "epsilon": 1e-2} | settings
    model = guided_model_of(Settings(**settings), deviation)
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
    """|x|, more quickly than by `abs`, and with a gradient at 0 too."""
    return (power(spectrogram) + TINY).sqrt()


def thinning(n_frames: int) -> int:
    """Bands above the networks' are fitted to one in so many frames."""
    return max(1, n_frames // UPPER_FRAMES)


def thinned(plan: Plan, *waveforms: Tensor) -> list[Tensor]:
    """An equal share of each waveform, in runs of a few seconds."""
    every = thinning(waveforms[0].shape[-1] // plan.hop)
    return [some_runs(each, RUN_FRAMES * plan.hop, every) for each in waveforms]


def some_runs(values: Tensor, length: int, every: int) -> Tensor:
    """One in `every` so many runs of `length` values along the last axis."""
    return torch.cat(values.split(length, -1)[::every], -1) if every > 1 else values
