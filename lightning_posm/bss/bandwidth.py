"""Separating at the recording's own sample rate, above the networks' band too."""

import torch
from torch import Tensor, nn

from lightning_posm.bss.posm_idlma import Iteration, PoSMIDLMA
from lightning_posm.bss.stft import STFT

TINY = 1e-20


def stretch(stft: STFT, ratio: float) -> STFT:
    """The transform of the same duration at `ratio` times the rate, whose first bins are those of `stft`.

    So nothing is resampled. The length is rounded to one with small prime factors: 0.4% off at 44.1 kHz.
    """
    if ratio == 1:
        return stft
    quick = (
        2**a * 3**b * 5**c * 7**d for a in range(1, 22) for b in range(8) for c in range(6) for d in range(4)
    )
    hop = min(quick, key=lambda length: abs(length - stft.hop_length * ratio))
    return STFT(hop * (stft.n_fft // stft.hop_length), hop, stft.window)


def envelopes(stems: Tensor) -> Tensor:
    """Each source's loudness in the top octave of (sources, bins, frames), relative to the mixture's mean."""
    top = stems[:, stems.shape[1] // 2 :]
    power = top.real.square() + top.imag.square()
    return (power / (power.sum(0).mean(-1, keepdim=True) + TINY)).mean(1, keepdim=True)


def fit_upper_band(spectrogram: Tensor, envelope: Tensor, ref_mic: int) -> Iteration:
    """Separate (mics, bins, frames) above the networks' band.

    In a network's place stands its source's envelope (sources, 1, frames) times each bin's mixture power.
    That keeps the sources in order, and the NMF supplies the detail.
    """
    level = (
        torch.linalg.vector_norm(spectrogram[ref_mic], dim=-1, keepdim=True) / spectrogram.shape[-1] ** 0.5
    )
    models = [_Given(level * (loudness + FLOOR).sqrt()) for loudness in envelope]
    separator = PoSMIDLMA(models, **UPPER, unscaled_nmf=True, ref_mic=ref_mic)
    return separator.fit(spectrogram)


FLOOR = 1e-3
UPPER = dict(alpha=0.5, n_bases=8, n_outer=2, n_inner=10, epsilon=1e-9, nmf_warmup=1)


class _Given(nn.Module):
    def __init__(self, deviation: Tensor) -> None:
        super().__init__()
        self.deviation = deviation

    def forward(self, magnitude: Tensor) -> Tensor:
        return self.deviation.expand_as(magnitude)
