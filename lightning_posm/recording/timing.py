"""The offset and drift between two signals of one event."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import PoSMIDLMA
from lightning_posm.bss.tensors import power

RATE = 4000
WINDOW_SECONDS, N_WINDOWS = 10, 7  # Each of these windows of the second signal is looked for in all of the first.
PROMINENCE = 9.0  # of the true lag's correlation, in standard deviations
LARGEST_DRIFT = 5e-4
WANDER = 0.015  # The lag may change by so many seconds with who is playing.
N_FFT, MOST_FRAMES = 2048, 240
COHERENT = 0.03  # Signals of one event have this much coherence beyond chance.
CONVINCING = 0.01  # A drift is believed if it lowers ILRMA's cost for each bin and frame by this much.


class Timing(NamedTuple):
    """Sample n of a device was taken at start + n / (rate * (1 + drift)) on another's clock."""

    start: float = 0.0  # seconds
    drift: float = 0.0
    losses: tuple[tuple[float, float], ...] = ()  # the device's seconds at which it loses time, and how much


def measure(first: Tensor, second: Tensor) -> Timing | None:
    """The `second` signal's timing on the `first` one's clock, or None if they have no sound in common."""
    if min(len(first), len(second)) < RATE:
        return None
    if len(second) > 4 * len(first):  # windows from all over it could all miss the first signal
        found = measure(second, first)
        return found and Timing(-found.start * (1 + found.drift), 1 / (1 + found.drift) - 1)
    first, second = (each - each.mean() for each in (first, second))
    first, second = (each / (each.abs().max() + 1e-30) for each in (first, second))
    first, second = (each.clamp(-10 * each.std(), 10 * each.std()) / (each.std() + 1e-30) for each in (first, second))
    if (line := _rough_line(first, second)) is None or (pair := _Pair.cut(first, second, *line)) is None:
        return None
    drift = pair.most_coherent(line[1])
    if pair.coherence(drift) < COHERENT:
        return None
    drift = pair.best_separated(drift)
    return Timing((pair.lag_in_the_middle - pair.middle * (1 / (1 + drift) - 1)) / RATE, drift)


def _rough_line(first: Tensor, second: Tensor) -> tuple[float, float] | None:
    """The lag in samples at the second signal's start, and the drift, that most windows agree on."""
    size = min(WINDOW_SECONDS * RATE, len(second))
    n_fft = 2 ** math.ceil(math.log2(len(first) + size))
    spectrum = _whitened(torch.fft.rfft(first, n_fft))
    count = min(N_WINDOWS * (1 + len(second) // len(first)), 2 * len(second) // size - 1, 100)
    points = []
    for start in torch.linspace(0, len(second) - size, count).long().tolist():
        window = _whitened(torch.fft.rfft(second[start : start + size], n_fft))
        correlation = torch.fft.irfft(spectrum * window.conj(), n_fft).abs()
        peak = int(correlation.argmax())
        prominence = float(correlation[peak] / (correlation.square().sum() / (len(first) + size) + 1e-30).sqrt())
        if prominence > PROMINENCE:
            points.append((start + size / 2, (peak if peak < len(first) else peak - n_fft) - start, prominence))
    lines = [(lag, 0.0) for _, lag, _ in points]
    for at, lag, _ in points:
        slopes = [(other - lag) / (then - at) for then, other, _ in points if then - at > 120 * RATE]
        lines += [(lag - slope * at, slope) for slope in slopes if abs(slope) < LARGEST_DRIFT]

    def support(line: tuple[float, float]) -> float:
        errors = ((abs(lag - line[0] - line[1] * at) / (WANDER * RATE), weight) for at, lag, weight in points)
        return sum(weight / (1 + error**2) for error, weight in errors)

    best = max(lines, key=support, default=None)
    return best and (best[0], 1 / (1 + best[1]) - 1)


def _whitened(spectrum: Tensor) -> Tensor:
    return spectrum * (power(spectrum) + 1e-20).rsqrt()


class _Pair(NamedTuple):
    """Frames from all over the time that both signals cover, cut at one drift. Any near it is then a turn of phase."""

    spectra: Tensor  # (2, bins, frames)
    times: Tensor  # (frames), in samples of the second signal from `middle`
    shifts: Tensor  # (frames): by how many samples the first signal's frames were moved
    middle: float
    lag_in_the_middle: float

    @classmethod
    def cut(cls, first: Tensor, second: Tensor, lag: float, drift: float) -> "_Pair | None":
        low, high = max(0.0, -lag * (1 + drift)) + 1, min(len(second), (len(first) - lag) * (1 + drift)) - N_FFT - 2
        if high <= low:
            return None
        count = min(MOST_FRAMES, max(8, int(2 * (high - low) / N_FFT)))
        starts = torch.linspace(low, high, count, dtype=torch.float64).round()
        middle, places = float(starts.mean()), (starts / (1 + drift) + lag).round().clamp(0, len(first) - N_FFT)
        frames = torch.stack([x.unfold(0, N_FFT, 1)[at.long()] for x, at in ((first, places), (second, starts))])
        spectra = torch.fft.rfft(frames * torch.hann_window(N_FFT))[..., 16 : int(0.45 * N_FFT)].mT
        lag_in_the_middle = lag + middle * (1 / (1 + drift) - 1)
        return cls(spectra, starts - middle, places - starts - lag_in_the_middle, middle, lag_in_the_middle)

    @property
    def step(self) -> float:
        """The drift that adds up to one sample over the whole time."""
        return 1 / float(self.times[-1] - self.times[0] + N_FFT)

    def at(self, drift: float) -> Tensor:
        """The spectra as they would be, had they been cut at `drift`."""
        late = (self.times * (1 / (1 + drift) - 1) - self.shifts).float()
        phase = (2 * math.pi / N_FFT) * torch.arange(16, 16 + self.spectra.shape[1])[:, None] * late
        return torch.stack([self.spectra[0] * torch.polar(torch.ones_like(phase), phase), self.spectra[1]])

    def coherence(self, drift: float) -> float:
        """The coherence beyond chance of the phases alone."""
        first, second = _whitened(self.at(drift))
        n_frames = first.shape[-1]
        return float(power((first * second.conj()).mean(-1)).mean() - 1 / n_frames)

    def most_coherent(self, near: float) -> float:
        reach = min(LARGEST_DRIFT / self.step, max(2 * WANDER * RATE, LARGEST_DRIFT * 120 * RATE * (not near)))
        candidates = [near + self.step * n for n in range(-math.ceil(reach), math.ceil(reach) + 1)]
        return max([0.0, *candidates] if abs(near) < reach * self.step else candidates, key=self.coherence)

    def best_separated(self, near: float) -> float:
        """The drift at which ILRMA's cost is lowest, or 0 if that is as good.

        Coherence alone is some ppm off: it takes players who take turns for a clock that drifts.
        """
        separator = PoSMIDLMA([None, None], n_bases=4, n_outer=1, n_inner=25, unscaled_nmf=True)

        def cost(drift: float) -> float:
            spectra = self.at(drift)
            return float(separator.fit(spectra).cost()) / spectra[0].numel()

        best, lowest = near, cost(near)
        for step in (self.step * 0.5**n for n in range(1, 8)):
            lowest, best = min((lowest, best), *((cost(each), each) for each in (best - step, best + step)))
        return 0.0 if abs(best) < 2 * self.step and cost(0.0) < lowest + CONVINCING else best
