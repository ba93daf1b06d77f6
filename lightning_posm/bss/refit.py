"""Fitting filters in another STFT, once the sources are known: with a longer window, or above the networks' band."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_posm.bss.iteration import Iteration
from lightning_posm.bss.posm_idlma import PoSMIDLMA
from lightning_posm.bss.stft import STFT

TINY = 1e-20
ENVELOPE_FLOOR = 0.03  # of the mixture's power: a source that has faded out counts as steady, not as its leakage


def at_rate(stft: STFT, ratio: float) -> STFT:
    """The transform of the same duration at `ratio` times the rate, whose first bins are those of `stft`.

    So nothing is resampled. The length is rounded to one with small prime factors: 0.4% off at 44.1 kHz.
    """
    if ratio == 1:
        return stft
    quick = (2**a * 3**b * 5**c * 7**d for a in range(1, 22) for b in range(8) for c in range(6) for d in range(4))
    hop = min(quick, key=lambda length: abs(length - stft.hop_length * ratio))
    return STFT(hop * (stft.n_fft // stft.hop_length), hop, stft.window)


def lengthened(stft: STFT) -> STFT:
    """The same frames with a window twice as long, which holds more of a room's reverberation."""
    return STFT(2 * stft.n_fft, stft.hop_length, "hann")


def deviation_above(band: Tensor, stems: Tensor) -> Tensor:
    """A source model for (mics, bins, frames) above the band of `stems` (sources, bins, frames).

    It is each stem's envelope in its top octave, times each bin's mixture power. That keeps the sources in
    order, and the NMF supplies the detail.
    """
    top = torch.view_as_real(stems[:, stems.shape[1] // 2 :]).square().sum(-1)
    envelope = (top / (top.sum(0).mean(-1, keepdim=True) + TINY)).mean(1, keepdim=True)
    level = torch.linalg.vector_norm(torch.view_as_real(band).flatten(-2), dim=(0, 2), keepdim=True)
    return level / (band.shape[0] * band.shape[2]) ** 0.5 * (envelope + ENVELOPE_FLOOR).sqrt()


def demixing(band: Tensor, deviation: Tensor, alpha: float, main: list[int], mics: list[int]) -> Tensor:
    """PoSM-IDLMA on (mics, bins, frames), with `deviation` (sources, bins, frames) in the networks' place.

    Returns matrices (bins, sources, mics) to the stems at each of `mics`. With spare microphones they are the
    mean of two fits: one on all, which cancels more, and one on the `main` ones, which overfits less.
    """
    models = [_Given(sigma) for sigma in deviation]
    separator = PoSMIDLMA(
        models, alpha, n_bases=10, n_outer=2, n_inner=8, epsilon=1e-2, nmf_warmup=1, unscaled_nmf=True
    )
    on_all = separator.fit(band)
    matrices = torch.stack([on_all.demixing(mic) for mic in mics])
    if len(main) < len(band):
        on_main = separator.fit(band[main])
        for index, mic in enumerate(mics):
            if mic in main:
                matrices[index] /= 2
                matrices[index][..., main] += on_main.demixing(main.index(mic)) / 2
    return matrices


def full_rank_above(band: Tensor, stems: Tensor, ref_mic: int, covariances: Tensor | None = None) -> Iteration:
    """The full-rank model on (mics, bins, frames) above the band of `stems`, from `covariances` if they are known."""
    models = [_Given(sigma) for sigma in deviation_above(band, stems)]
    n_inner = 10 if covariances is None else 3
    settings: dict[str, Any] = {"spatial": "full_rank", "floor_by_bin": True, "ref_mic": ref_mic}
    return PoSMIDLMA(models, 0.5, 10, 1, n_inner, 1e-2, **settings).fit(band, covariances=covariances)


class _Given(nn.Module):
    def __init__(self, deviation: Tensor) -> None:
        super().__init__()
        self.deviation = deviation

    def forward(self, magnitude: Tensor) -> Tensor:
        return self.deviation.expand_as(magnitude)
