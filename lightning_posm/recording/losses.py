"""Finding where a device has lost samples, so that all its later sound comes early. Signals are at `timing.RATE`."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import STFT
from lightning_posm.recording.timing import RATE, WANDER, Timing

WINDOW, REACH = 2 * RATE, 3 * RATE  # Each window of the device is looked for so far either side of its place.
PROMINENCE = 7.0  # of a correlation's peak, in standard deviations
LEAST_LOSS = 2 * WANDER * RATE  # A smaller step can't be told from another player's path.
TRANSFORM, COMPARED = STFT(1024, 256, "hann"), 60 * RATE  # So much before and after a step is compared.
FINENESS = 32  # steps within a sample


def with_losses(first: Tensor, second: Tensor, timing: Timing) -> Timing:
    """The `timing` of the second signal on the first one's clock, with the moments at which it loses time."""
    starts = torch.arange(0, max(1, len(second) - WINDOW + 1), WINDOW // 2)
    places = (starts.double() / (1 + timing.drift) + timing.start * RATE).round().long()
    found = [_lag(first, second, start, place) for start, place in zip(starts.tolist(), places.tolist(), strict=True)]
    points = torch.tensor([(n, lag) for n, lag in enumerate(found) if lag is not None]).reshape(-1, 2)
    losses, first_lag = [], None
    for before, after in _steps(points):
        lags = [int(places[n] - starts[n] + lag) for n, lag in (before, after)]
        if loss := _measured(first, second, range(int(starts[before[0]]), int(starts[after[0]]) + WINDOW), *lags):
            drifted = int(places[after[0]] - places[before[0]] - starts[after[0]] + starts[before[0]])
            losses.append((loss[0] / RATE, (loss[1] - drifted) / RATE))
            first_lag = before[1] if first_lag is None else first_lag
    start = timing.start + (first_lag / RATE if first_lag and abs(first_lag) > LEAST_LOSS else 0)
    return timing._replace(start=start, losses=tuple(losses))


def _lag(first: Tensor, second: Tensor, start: int, place: int) -> int | None:
    """By how much the window from `start` is later than `place` in the first signal, if it is found there."""
    size = WINDOW + 2 * REACH
    spectra = torch.fft.rfft(_part(first, place - REACH, size)), torch.fft.rfft(second[start : start + WINDOW], size)
    correlation = torch.fft.irfft((spectra[0] * spectra[1].conj()).sgn(), size)[: 2 * REACH].abs()
    peak, index = correlation.max(0)
    return int(index) - REACH if peak > PROMINENCE * correlation.square().mean().sqrt() else None


def _steps(points: Tensor) -> list[tuple[list[int], list[int]]]:
    """The points (window, lag) on either side of each step up after which the old lag isn't seen again."""
    levels: list[Any] = []
    left = points
    while len(left):
        is_near = (left[:, 1, None] - left[:, 1]).abs() < LEAST_LOSS / 2 + 1
        chosen = (left[:, 1] - left[is_near.sum(1).argmax(), 1]).abs() < LEAST_LOSS
        if chosen.sum() < 2:
            break
        level, left = left[chosen].tolist(), left[~chosen]
        if all(level[0][0] > other[-1][0] or level[-1][0] < other[0][0] for other in levels):
            levels.append(level)
    levels.sort()
    return [(one[-1], two[0]) for one, two in pairwise(levels) if two[0][1] > one[-1][1] + LEAST_LOSS]


def _measured(first: Tensor, second: Tensor, within: range, before: int, after: int) -> tuple[int, float] | None:
    """The sample at which the lag steps, and by how much. None unless the same paths are heard on both sides."""
    start, stop = max(0, within.start - COMPARED), min(len(second), within.stop + COMPARED)
    own, hop = TRANSFORM(second[start:stop]).conj(), TRANSFORM.hop_length
    early, late = ((TRANSFORM(_part(first, start + lag, stop - start)) * own).sgn() for lag in (before, after))
    first_frame, last_frame = (within.start - start) // hop, (within.stop - start) // hop
    paths = early[:, : first_frame + WINDOW // hop // 2].mean(1), late[:, last_frame - WINDOW // hop // 2 :].mean(1)
    likeness = torch.fft.irfft(paths[1] * paths[0].conj(), FINENESS * TRANSFORM.n_fft).roll(
        FINENESS * TRANSFORM.n_fft // 2
    )
    if likeness.max() < PROMINENCE * likeness.std():
        return None
    fits = [(each * path.conj()[:, None]).real.sum(0) for each, path in zip((early, late), paths, strict=True)]
    frame = first_frame + int((fits[0] - fits[1])[first_frame:last_frame].cumsum(0).argmax())
    return start + frame * hop, after - before + int(likeness.argmax()) / FINENESS - TRANSFORM.n_fft / 2


def _part(signal: Tensor, start: int, length: int) -> Tensor:
    """A part of the signal, with silence outside it."""
    inside = pad(signal[max(0, start) : max(0, start + length)], (min(length, max(0, -start)), 0))
    return pad(inside, (0, length - len(inside)))
