"""Separating a mixture whose sources are known, the same way for validation and for `evaluate`, also step by step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_posm import audio
from lightning_posm.bss import STFT, PoSMIDLMA
from lightning_posm.bss.stft import Transforms
from lightning_posm.data.mixtures import KnownMixture, heard
from lightning_posm.errors import InputError, require
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.chosen_metrics import ChosenMetric
from lightning_posm.separator import Separator
from lightning_posm.separator.filters.guides import ENVELOPE_ALPHA, deviation_above, guided


class PaperSystem(torch.nn.Module):
    """The paper's system at any length: an STFT, Algorithm 1 on all frames, and the inverse STFT.

    The paper has no sound above its networks' band. Any such sound is separated with the stems' envelopes as a guide.

    Args:
        sample_rate: The rate that the core's networks and STFT are meant for.
    """

    def __init__(self, core: PoSMIDLMA, sample_rate: int) -> None:
        super().__init__()
        self.core, self.sample_rate, self.stft = core, sample_rate, core.stft or STFT()

    def core_for(self, n_mics: int) -> PoSMIDLMA:
        return self.core

    def forward(self, waveform: Tensor, sample_rate: int, ref_mic: int = 0) -> Tensor:
        """(mics, samples) -> (sources, samples)."""
        transforms = Transforms(self.stft, sample_rate / self.sample_rate, long_window=False)
        stft, core = transforms.at_rate(self.stft), self.core.replace(ref_mic=ref_mic, sample_rate=self.sample_rate)
        own_band, *upper_bands = transforms.bands(stft(waveform), self.stft)
        stems = [core(own_band)]
        for band in upper_bands:
            deviation = deviation_above(band, stems[0])
            stems.append(guided(core, deviation, alpha=ENVELOPE_ALPHA, n_outer=2, nmf_warmup=1, ref_mic=ref_mic)(band))
        return stft.inverse(torch.cat(stems, -2)[:, : stft.n_bins], waveform.shape[-1])


def separate_known(
    separator: Separator | PaperSystem, mixture: KnownMixture, ref_mic: int = 0, device: torch.device | None = None
) -> Tensor:
    """Stems (sources, samples). A failure is an error that names the mixture, and never a score."""
    images = mixture["images"]
    has_references = images[:, ref_mic].any() or not images.any()
    require(has_references, f"{mixture['track']} has references only at the first microphone. Leave ref_mic at 0.")
    if metrics.is_audible(images[:, ref_mic]).sum() < 2:  # There is nothing to separate, and it isn't scored.
        return images[:, ref_mic].clone()
    if isinstance(separator, Separator):
        separator.checks_quality = False  # the true score is at hand
    try:
        stems = separator(heard(mixture).to(device), mixture["sample_rate"], ref_mic=ref_mic)
    except InputError as error:
        raise InputError(f"{mixture['track']} in {mixture['condition']}: {error}") from error
    require(stems.isfinite().all(), f"{mixture['track']}: the stems are not finite. The networks have diverged.")
    return stems


def scores_of(
    stems: Tensor, mixture: KnownMixture, ref_mic: int = 0, chosen: Sequence[ChosenMetric] = ()
) -> list[dict[str, float]]:
    """Each stem's SDR and SI-SDR, their improvements, and the `chosen` metrics. One that isn't scored has NaN."""
    references, untouched = mixture["images"][:, ref_mic], heard(mixture)[ref_mic]
    si_sdr, before = (metrics.si_sdr(each, references) for each in (stems, untouched.expand_as(references)))
    measures = metrics.score(stems, references, untouched)._asdict() | {"si_sdr": si_sdr, "si_sdri": si_sdr - before}
    rows = []
    for n, is_scored in enumerate(~measures["sdri"].isnan()):
        rows.append({name: float(each[n]) if is_scored else math.nan for name, each in measures.items()})
        for metric in chosen:
            rows[-1] |= (
                metric(stems[n], references[n], mixture["sample_rate"]) if is_scored else {metric.name: math.nan}
            )
    return rows


def improvement_by_iteration(
    separator: Separator | PaperSystem, mixture: KnownMixture, every: int, device: torch.device | None = None
) -> list[tuple[int, float]]:
    """(iteration, mean improvement) of the separator's core: in its networks' band, and before any post-filter."""
    images, x = (
        audio.resample(each, mixture["sample_rate"], separator.sample_rate).to(device)
        for each in (mixture["images"], heard(mixture))
    )
    core, stft = separator.core_for(images.shape[1]), separator.stft
    references, curve = images[:, core.settings.ref_mic], []
    is_blind = all(network is None for network in core.networks)
    for number, iteration in enumerate(core.iterate(stft(x)), 1):
        if number % every == 0:
            stems = stft.inverse(iteration.stems(), images.shape[-1])
            stems = metrics.best_order(stems, references, None if is_blind else mixture["sources"])
            curve.append((number, float(metrics.score(stems, references, x[core.settings.ref_mic]).sdri.nanmean())))
    return curve
