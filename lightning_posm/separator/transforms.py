"""The networks' STFT, carried over to a recording of any rate."""

from dataclasses import dataclass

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

    def analyse(self, waveform: Tensor, stft: STFT) -> list[Tensor]:
        """The `bands` of (channels, samples)."""
        transform = self.at_rate(stft)
        first = transform(waveform[0]).mT
        spectrogram = first.new_empty(len(waveform), *first.shape)
        for index, channel in enumerate(waveform):  # all at once, their frames would take twice the result's memory
            spectrogram[index] = transform(channel).mT if index else first
        return self.bands(spectrogram.mT, stft)
