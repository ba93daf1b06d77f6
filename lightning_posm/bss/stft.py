"""The short-time Fourier transform and its inverse."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.errors import require

RUN_SAMPLES = 1 << 20  # in the frames of all signals
_WINDOWS: dict[str, Callable[..., Tensor]] = {
    "hamming": torch.hamming_window,
    "hann": torch.hann_window,
    "sine": lambda length, **options: torch.hann_window(length, **options).sqrt(),
}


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
    window: Literal["hamming", "hann", "sine"] = "hamming"

    def __post_init__(self) -> None:
        require(self.window in _WINDOWS, f"window must be hamming, hann or sine, not {self.window!r}.")
        require(
            0 < 2 * self.hop_length <= self.n_fft and self.n_fft % self.hop_length == 0 == self.n_fft % 2,
            f"n_fft ({self.n_fft}) must be even, and 2 or more times hop_length ({self.hop_length}).",
        )

    @property
    def n_bins(self) -> int:
        return self.n_fft // 2 + 1

    def __call__(self, waveform: Tensor) -> Tensor:
        """(..., samples) -> complex (..., bins, frames)."""
        return torch.fft.rfft(self._frames(waveform) * self._window(waveform)).mT

    def in_runs(self, waveform: Tensor) -> Iterator[Tensor]:
        """The same, in runs of frames that are short enough to stay in the processor's cache."""
        window, n_signals = self._window(waveform), max(1, waveform.shape[:-1].numel())
        for frames in self._frames(waveform).split(max(4, RUN_SAMPLES // (n_signals * self.n_fft)), -2):
            yield torch.fft.rfft(frames * window).mT

    def inverse(self, spectrogram: Tensor, length: int | None = None) -> Tensor:
        """Complex (..., bins, frames) -> (..., samples), by least squares. Missing upper bins count as silent.

        `torch.istft` would check the window on the host, which stalls an accelerator inside the iteration.
        """
        return self.from_runs([spectrogram], spectrogram.shape[-1], length)

    def from_runs(self, runs: Iterable[Tensor], n_frames: int, length: int | None = None) -> Tensor:
        """`inverse` of `n_frames` that come in runs."""
        overlap, done, total = self.n_fft // self.hop_length, 0, None
        for run in runs:
            frames = torch.fft.irfft(run.mT, self.n_fft)
            if total is None:
                window = self._window(frames)
                total = frames.new_zeros(*frames.shape[:-2], n_frames + overlap - 1, self.hop_length)
            self._overlap_add(total, frames * window, done)
            done += frames.shape[-2]
        assert total is not None
        envelope = total.new_zeros(total.shape[-2:])
        self._overlap_add(envelope, window.square().expand(n_frames, -1), 0)
        length = (n_frames - 1) * self.hop_length if length is None else length
        kept = slice(self.n_fft // 2, self.n_fft // 2 + length)
        return total.flatten(-2)[..., kept] / envelope.flatten()[kept]

    def n_frames(self, n_samples: int) -> int:
        return -(-n_samples // self.hop_length) + 1

    def make_consistent(self, spectrogram: Tensor) -> Tensor:
        """The nearest spectrogram that a waveform can have: the inverse, then the forward transform."""
        return self(self.inverse(spectrogram))

    def _window(self, like: Tensor) -> Tensor:
        return _WINDOWS[self.window](self.n_fft, dtype=like.dtype, device=like.device)

    def _frames(self, waveform: Tensor) -> Tensor:
        half = self.n_fft // 2
        padded = pad(waveform, (half, half + -waveform.shape[-1] % self.hop_length))
        return padded.unfold(-1, self.n_fft, self.hop_length)

    def _overlap_add(self, total: Tensor, frames: Tensor, start: int) -> None:
        for shift, piece in enumerate(frames.split(self.hop_length, -1), start):
            total[..., shift : shift + frames.shape[-2], :] += piece
