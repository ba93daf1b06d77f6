"""The short-time Fourier transform and its inverse, and how the networks' transform carries over to any rate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.errors import require

RUN_SAMPLES = 1 << 20  # The frames of all signals that are transformed at once hold so many.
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


@cache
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
    """An STFT with the same frames and a window twice as long, which holds more of a room's reverberation."""
    return STFT(2 * stft.n_fft, stft.hop_length, "hann")


def apply_matrices(matrices: Tensor, x: Tensor) -> Tensor:
    """(..., channels, bins) times x (channels, bins, frames), as far as x has bins -> (..., bins, frames)."""
    channels, columns = x.mT, matrices[..., None, : x.shape[1]].unbind(-3)
    y = columns[0] * channels[0]
    for column, channel in zip(columns[1:], channels[1:], strict=True):
        y = y.addcmul_(column, channel)
    return y.mT


@dataclass(frozen=True)
class Transforms:
    stft: STFT  # the networks' own
    ratio: float  # of the recording's rate to the networks'
    long_window: bool

    @property
    def filter_stft(self) -> STFT:
        return lengthened(self.stft) if self.long_window else self.stft

    @property
    def hop(self) -> int:
        """The hop, in samples of the recording."""
        return self.at_rate(self.stft).hop_length

    def at_rate(self, stft: STFT) -> STFT:
        return at_rate(stft, self.ratio)

    def bands(self, spectrogram: Tensor, stft: STFT) -> list[Tensor]:
        """The bins of `stft`, filled up with silence if the recording has fewer, and then each band above them."""
        own, *upper = spectrogram.split(stft.n_bins, -2)
        return [pad(own, (0, 0, 0, stft.n_bins - own.shape[-2])) if own.shape[-2] < stft.n_bins else own, *upper]

    def band_edge(self, sample_rate: int) -> float:
        """Where the networks' band ends, in Hz, for a recording at `sample_rate`."""
        return sample_rate / self.ratio / 2

    def analyse(self, waveform: Tensor, stft: STFT, every: int = 1, first_band: int = 0) -> list[Tensor]:
        """The `bands` of (channels, samples) from `first_band` on. The upper ones have only `every` so many frames."""
        if first_band and self.ratio <= 1:
            return []
        at_rate, joined, done = self.at_rate(stft), list[Tensor](), 0
        n_frames = at_rate.n_frames(waveform.shape[-1])
        for run in at_rate.in_runs(waveform):
            for index, band in enumerate(self.bands(run, stft)[first_band:]):
                step = every if index + first_band else 1
                if not done:
                    joined.append(band.new_empty(*band.shape[:-1], -(-n_frames // step)))
                part, first = band[..., -done % step :: step], -(-done // step)
                joined[index][..., first : first + part.shape[-1]] = part
            done += run.shape[-1]
        return joined

    def own_band(self, waveform: Tensor, stft: STFT | None = None) -> Tensor:
        """The networks' band of (channels, samples), by default in their own STFT."""
        stft = stft or self.stft
        runs = self.at_rate(stft).in_runs(waveform)
        return torch.cat([self.bands(run, stft)[0].mT.clone() for run in runs], -2).mT

    def to_waveform(self, own_band: Tensor, length: int) -> Tensor:
        """The inverse of `own_band`, with silence above it."""
        stft = self.at_rate(self.stft)
        return stft.from_runs(own_band[..., : stft.n_bins, :].split(16, -1), own_band.shape[-1], length)

    def filtered(
        self, waveform: Tensor, matrices: Tensor, watch: Callable[[Tensor, Tensor], None] = lambda x, y: None
    ) -> Tensor:
        """(channels, samples) through matrices (outputs, channels, bins) of `filter_stft`.

        Args:
            watch: Is shown the spectrograms of the channels and of the outputs, for each run of frames.
        """
        stft, length = self.at_rate(self.filter_stft), waveform.shape[-1]

        def outputs(run: Tensor) -> Tensor:
            y = apply_matrices(matrices, run)
            watch(run, y)
            return y

        return stft.from_runs(map(outputs, stft.in_runs(waveform)), stft.n_frames(length), length)
