"""The short-time Fourier transform and its inverse."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.errors import require

_WINDOWS = {"hamming": torch.hamming_window, "hann": torch.hann_window}


@dataclass(frozen=True)
class STFT:
    """A transform whose frame j is centred on sample j * hop_length. The defaults are the paper's.

    Args:
        n_fft: Length of the window in samples.
        hop_length: Shift between frames. It divides `n_fft` at least twice.
        window: Shape of the window.
    """

    n_fft: int = 4096
    hop_length: int = 2048
    window: Literal["hamming", "hann"] = "hamming"

    def __post_init__(self) -> None:
        require(self.window in _WINDOWS, f"window must be hamming or hann, not {self.window!r}.")
        require(
            0 < 2 * self.hop_length <= self.n_fft and self.n_fft % self.hop_length == 0 == self.n_fft % 2,
            f"n_fft ({self.n_fft}) must be even, and 2 or more times hop_length ({self.hop_length}).",
        )

    @property
    def n_bins(self) -> int:
        return self.n_fft // 2 + 1

    def __call__(self, waveform: Tensor) -> Tensor:
        """(..., samples) -> complex (..., bins, frames)."""
        half = self.n_fft // 2
        padded = pad(waveform, (half, half + -waveform.shape[-1] % self.hop_length))
        frames = padded.unfold(-1, self.n_fft, self.hop_length)
        return torch.fft.rfft(frames * self._window(waveform)).mT

    def inverse(self, spectrogram: Tensor, length: int | None = None) -> Tensor:
        """Complex (..., bins, frames) -> (..., samples), by least squares.

        `torch.istft` would check the window on the host, which stalls an accelerator inside the iteration.
        """
        frames = torch.fft.irfft(spectrogram.mT, self.n_fft)
        window, n_frames = self._window(frames), frames.shape[-2]
        length = (n_frames - 1) * self.hop_length if length is None else length
        kept = slice(self.n_fft // 2, self.n_fft // 2 + length)
        envelope = self._overlap_add(window.square().expand(n_frames, -1))
        return self._overlap_add(frames * window)[..., kept] / envelope[kept]

    def make_consistent(self, spectrogram: Tensor) -> Tensor:
        """The nearest spectrogram that a waveform can have: the inverse, then the forward transform."""
        return self(self.inverse(spectrogram))

    def _window(self, like: Tensor) -> Tensor:
        return _WINDOWS[self.window](self.n_fft, dtype=like.dtype, device=like.device)

    def _overlap_add(self, frames: Tensor) -> Tensor:
        pieces = frames.split(self.hop_length, -1)
        total = frames.new_zeros(*frames.shape[:-2], frames.shape[-2] + len(pieces) - 1, self.hop_length)
        for shift, piece in enumerate(pieces):
            total[..., shift : shift + frames.shape[-2], :] += piece
        return total.flatten(-2)
