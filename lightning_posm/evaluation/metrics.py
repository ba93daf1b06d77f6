"""BSS Eval's source measures, with a 512-tap distortion filter over the whole clip, in dB."""

from itertools import permutations
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torchmetrics.functional.audio import signal_distortion_ratio

from lightning_posm.errors import require

TAPS = 512
SILENCE = 1e-8  # of the power of the loudest reference
LIMIT = 100.0  # dB either way, where rounding takes over


class Scores(NamedTuple):
    """Each is (sources), and NaN where the reference is silent."""

    sdr: Tensor
    sdri: Tensor


def is_audible(references: Tensor) -> Tensor:
    """Which of (sources, samples) can be scored."""
    power = references.double().square().sum(-1)
    return power > SILENCE * power.max()


def sdr(estimates: Tensor, references: Tensor) -> Tensor:
    """SDR of (..., sources, samples) against (sources, samples), by torchmetrics. NaN for a silent reference."""
    require(
        estimates.isfinite().all() and references.isfinite().all(),
        "The stems are not finite, and have no score. The networks have diverged, or the audio is damaged.",
    )
    audible = is_audible(references)
    signals = torch.broadcast_tensors(_unit(estimates), _unit(references))
    result = torch.full_like(signals[0][..., 0], torch.nan)
    if audible.any():
        preds, target = (signal[..., audible, :] for signal in signals)
        # The loading keeps a pure tone's autocorrelation invertible.
        result[..., audible] = signal_distortion_ratio(preds, target, filter_length=TAPS, load_diag=1e-13).nan_to_num(
            LIMIT
        )
    return result.clamp(-LIMIT, LIMIT)


def score(estimates: Tensor, references: Tensor) -> Scores:
    """SDR, and its improvement over the sum of the references. A lone source's mixture can't be improved on."""
    separated, mixed = sdr(torch.stack([estimates, references.sum(0).expand_as(references)]), references)
    improvement = separated - mixed
    return Scores(separated, improvement if is_audible(references).sum() > 1 else improvement * torch.nan)


def best_order(estimates: Tensor, references: Tensor) -> Tensor:
    """Blindly separated `estimates`, in the order that has the highest SDR."""
    n = len(references)
    table = sdr(estimates.unsqueeze(1), references).nan_to_num()
    return estimates[list(max(permutations(range(n)), key=lambda order: float(table[order, range(n)].sum())))]


def sir_and_sar(estimates: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
    """The two measures that torchmetrics lacks, from each estimate's projection onto all delayed references."""
    audible = is_audible(references)
    target = 1 / (1 + 10 ** (-sdr(estimates, references) / 10))  # its share of the estimate's energy
    if not audible.any():
        return target, target
    size = next_fast_len(references.shape[-1] + TAPS, real=True)
    basis, spectra = (torch.fft.rfft(_unit(signal), size) for signal in (references[audible], estimates))
    lags = torch.arange(TAPS, device=references.device)
    correlation = torch.fft.irfft(basis.conj().unsqueeze(1) * basis, size)[..., lags.unsqueeze(1) - lags]
    gram = correlation.transpose(1, 2).flatten(2).flatten(0, 1)
    gram.diagonal().add_(1e-13)
    cross = torch.fft.irfft(basis.conj() * spectra.unsqueeze(1), size)[..., :TAPS].flatten(1).T
    explained = (cross * torch.linalg.solve(gram, cross)).sum(0).where(audible, torch.nan)
    return _decibels(target, explained - target), _decibels(explained, 1 - explained)


def _unit(signal: Tensor) -> Tensor:
    return torch.nn.functional.normalize(signal.double(), dim=-1, eps=1e-100)


def _decibels(wanted: Tensor, unwanted: Tensor) -> Tensor:
    return (10 * (wanted / unwanted.clamp(min=1e-20)).log10()).clamp(-LIMIT, LIMIT)
