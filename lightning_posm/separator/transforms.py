"""The networks' STFT, carried over to a recording of any rate."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import STFT, refit


@dataclass(frozen=True)
class Transforms:
    stft: STFT  # the networks' own
    ratio: float  # of the recording's rate to the networks'
    long_window: bool

    @property
    def filter_stft(self) -> STFT:
        return refit.lengthened(self.stft) if self.long_window else self.stft

    @property
    def hop(self) -> int:
        """In samples of the recording."""
        return self.at_rate(self.stft).hop_length

    def at_rate(self, stft: STFT) -> STFT:
        return refit.at_rate(stft, self.ratio)

    def bands(self, spectrogram: Tensor, stft: STFT) -> list[Tensor]:
        """The bins of `stft`, filled up with silence if the recording has fewer, and then each band above them."""
        own, *upper = spectrogram.split(stft.n_bins, -2)
        return [pad(own, (0, 0, 0, stft.n_bins - own.shape[-2])) if own.shape[-2] < stft.n_bins else own, *upper]

    def analyse(self, waveform: Tensor, stft: STFT, every: int = 1) -> list[Tensor]:
        """The `bands` of (channels, samples). Those above the first have only `every` so many frames."""
        runs, done = [], 0
        for run in self.at_rate(stft).in_runs(waveform):
            own, *upper = self.bands(run, stft)
            runs.append([each.contiguous() for each in (own, *(band[..., -done % every :: every] for band in upper))])
            done += run.shape[-1]
        return [torch.cat(band, -1) for band in zip(*runs, strict=True)]

    def own_band(self, waveform: Tensor) -> Tensor:
        """What the networks hear of (channels, samples)."""
        runs = self.at_rate(self.stft).in_runs(waveform)
        return torch.cat([self.bands(run, self.stft)[0].mT.clone() for run in runs], -2).mT

    def filtered(self, waveform: Tensor, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """(channels, samples) through matrices (outputs, channels, bins) of `filter_stft`.

        Returns the outputs, and the spectrograms in the networks' band of the channels and then of the outputs.
        """
        stft, own = self.at_rate(self.filter_stft), []

        def outputs(run: Tensor) -> Tensor:
            x, columns = run.mT, matrices[:, :, None, : stft.n_bins].unbind(1)
            y = columns[0] * x[0]
            for column, channel in zip(columns[1:], x[1:], strict=True):
                y = y.addcmul_(column, channel)
            own.append(torch.cat([each[..., : self.filter_stft.n_bins] for each in (x, y)]))
            return y.mT

        length = waveform.shape[-1]
        whole = stft.from_runs(map(outputs, stft.in_runs(waveform)), stft.n_frames(length), length)
        return whole, torch.cat(own, -2).mT
