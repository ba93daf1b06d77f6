"""BSS Eval's source measures, with a 512-tap distortion filter over the whole clip, and related ones. All are in dB."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from scipy.fft import next_fast_len
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio

from lightning_posm.data.excerpts import RESTING
from lightning_posm.errors import InputError, require

TAPS = 512
LIMIT = 100.0  # dB either way, where rounding takes over


class Scores(NamedTuple):
    """Each is (sources), and NaN for a source that rests, or that plays alone."""

    sdr: Tensor
    sdri: Tensor


def is_audible(references: Tensor) -> Tensor:
    """Which of (sources, samples) can be scored. The others rest, and hold at most dither or bleed."""
    power = references.double().square().sum(-1)
    return power > RESTING * power.max()


def sdr(estimates: Tensor, references: Tensor) -> Tensor:
    """SDR of (..., sources, samples) against (sources, samples). NaN for a silent reference."""
    audible, target = is_audible(references), _target_share(estimates, references)
    return _lowest_if_silent(_decibels(target, 1 - target).where(audible, torch.nan), estimates, audible)


def score(estimates: Tensor, references: Tensor, mixture: Tensor | None = None) -> Scores:
    """SDR, and its improvement over the `mixture`, which is by default the sum of the references.

    A source that plays alone needs no separating.
    """
    mixture = references.sum(0) if mixture is None else mixture
    separated, mixed = sdr(torch.stack([estimates, mixture.expand_as(references)]), references)
    if is_audible(references).sum() < 2:
        separated = separated * torch.nan
    return Scores(separated, separated - mixed)


def best_order(estimates: Tensor, references: Tensor, sources: Sequence[str] | None = None) -> Tensor:
    """`estimates` in the order with the highest SDR. If they are named `sources`, only those of one name swap."""
    if sources is not None and len(set(sources)) == len(sources):
        return estimates
    table = sdr(estimates.unsqueeze(1), references).nan_to_num().T.cpu()
    if sources is not None:
        table[torch.tensor([[first != second for first in sources] for second in sources])] = -1e3 * LIMIT
    return estimates[linear_sum_assignment(table.numpy(), maximize=True)[1].tolist()]


def snr(estimates: Tensor, references: Tensor) -> Tensor:
    """The plain SNR, which allows neither a gain nor a filter. NaN for a silent reference."""
    signal, error = (each.double().square().sum(-1) for each in (references, estimates - references))
    return _decibels(signal, error).where(is_audible(references), torch.nan)


def si_sdr(estimates: Tensor, references: Tensor) -> Tensor:
    """The scale-invariant SDR, which allows a gain and no filter."""
    ratio = scale_invariant_signal_distortion_ratio(_unit(estimates), _unit(references)).clamp(-LIMIT, LIMIT)
    return _lowest_if_silent(ratio, estimates, is_audible(references))


def museval(estimates: Tensor, references: Tensor, sample_rate: int) -> dict[str, Tensor]:
    """BSS Eval v4 as SiSEC 2018 has it: each measure's median over frames of one second."""
    audible = is_audible(references) & estimates.any(-1)
    measures = torch.full((4, len(references)), torch.nan, dtype=torch.float64)
    if audible.any():
        signals = (each[audible, :, None].double().numpy() for each in (references, estimates))
        by_frame = import_museval().evaluate(*signals, win=sample_rate, hop=sample_rate)
        measures[:, audible] = torch.stack([torch.from_numpy(each).nanquantile(0.5, 1) for each in by_frame])
    measures = _lowest_if_silent(measures, estimates, is_audible(references))
    return dict(zip(("museval_sdr", "museval_isr", "museval_sir", "museval_sar"), measures, strict=True))


def import_museval() -> Any:
    try:
        import museval
    except (ImportError, RuntimeError) as error:  # it imports stempeg, which looks for ffmpeg
        raise InputError(f'--museval needs ffmpeg and the museval package ({error}). Install ".[museval]".') from error
    return museval


def sir_and_sar(estimates: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
    """The SIR and SAR of (sources, samples), from each estimate's projection onto all delayed references."""
    audible = is_audible(references)
    target = _target_share(estimates, references).where(audible, torch.nan)
    if not audible.any():
        return target, target
    explained = _explained_share(estimates[None], references[None, audible])[0]
    sir, sar = _decibels(target, explained - target), _decibels(explained, 1 - explained)
    return _lowest_if_silent(sir, estimates, audible), _lowest_if_silent(sar, estimates, audible)


def _target_share(estimates: Tensor, references: Tensor) -> Tensor:
    """The share of each estimate's energy that is its own reference, filtered: (..., sources)."""
    require(
        estimates.isfinite().all() and references.isfinite().all(),
        "The stems are not finite, and have no score. The networks have diverged, or the audio is damaged.",
    )
    estimates = estimates.expand(*estimates.shape[:-2], *references.shape)
    by_reference = estimates.reshape(-1, *references.shape).transpose(0, 1)
    return _explained_share(by_reference, references.unsqueeze(1)).T.reshape(estimates.shape[:-1])


def _explained_share(estimates: Tensor, references: Tensor) -> Tensor:
    """The share of each estimate's energy that lies in the span of its group's delayed references.

    Both are (groups, signals, samples). A group's matrix is factorised once, for all of its estimates.
    """
    size = next_fast_len(references.shape[-1] + TAPS, real=True)
    basis, spectra = (torch.fft.rfft(_unit(signal), size) for signal in (references, estimates))
    lags = torch.arange(TAPS, device=references.device)
    correlation = torch.fft.irfft(basis.conj().unsqueeze(2) * basis.unsqueeze(1), size)[..., lags.unsqueeze(1) - lags]
    gram = correlation.transpose(2, 3).flatten(3).flatten(1, 2)
    gram.diagonal(0, 1, 2).add_(1e-13)  # which keeps a pure tone's autocorrelation invertible
    cross = torch.fft.irfft(basis.conj().unsqueeze(1) * spectra.unsqueeze(2), size)[..., :TAPS].flatten(2).mT
    return (cross * torch.linalg.solve(gram, cross)).sum(1).clamp(min=0)


def _lowest_if_silent(scores: Tensor, estimates: Tensor, audible: Tensor) -> Tensor:
    """An estimate that is all zeros has none of its source, whatever a ratio of two zeros comes to."""
    return scores.masked_fill(audible & ~estimates.any(-1), -LIMIT)


def _unit(signal: Tensor) -> Tensor:
    return torch.nn.functional.normalize(signal.double(), dim=-1, eps=1e-100)


def _decibels(wanted: Tensor, unwanted: Tensor) -> Tensor:
    return (10 * (wanted / unwanted.clamp(min=1e-20)).log10()).clamp(-LIMIT, LIMIT)
