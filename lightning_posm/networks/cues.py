"""Two cues for the full-band network that don't depend on timbre.

Blocking filters give what two microphones hear with one source cancelled, as in a generalised sidelobe canceller. A
player who stays in place can be cancelled however many others play, if the window is long enough to hold the room.

The leakage is how much of the other sources a stem holds. It is learned from the moments at which its own source rests.
"""

from functools import reduce
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from lightning_posm.bss import STFT
from lightning_posm.bss.tensors import TINY, matmul, power

LONG_TRANSFORM = STFT(16384, 8192, "sine")  # at 44.1 kHz
LOAD = 1e-5  # of the mixture's power in a bin
SUMMED_FRAMES = 16  # that are summed at a time, which stay in the processor's cache
RECENT_FRAMES = 8  # over which bleed reverberates. A power of 2
RUN_FRAMES, MOST_RUNS = 8, 80  # a source rests or plays for a whole run. The gains are fitted to so many
FIRST_QUANTILE = 0.1  # of the runs, which are at first taken to be rests
PLAYS_FROM = 2.0  # times the predicted power
STEPS, OVERRELAXATION = 5, 1.3
ENVELOPE_FRAMES, ENVELOPE_BANDS = 6, 5  # over which the lower envelope is smoothed
ENVELOPE_STEPS = 7  # of so many frames each. What lasts less long is left out of the lower envelope
ENVELOPE_BIAS = 1.5  # a noise's mean power over its lower envelope


def blocked(pair: Tensor, stems: Tensor) -> Tensor:
    """(sources, frames, bins): `pair` (2, frames, bins) without each source, whose `stems` are roughly known."""
    runs = zip(pair.detach().split(SUMMED_FRAMES, 1), stems.detach().split(SUMMED_FRAMES, 1), strict=True)
    own, others = reduce(torch.add, starmap(_covariances, runs))
    load = LOAD * (own + others)[:, :2].sum(1, keepdim=True) + 1e-30
    filters = blocking_filters(own, torch.cat([others[:, :2] + load, others[:, 2:]], 1)).to(pair.dtype)
    return (filters[:, 0, None] * pair[0]).addcmul_(filters[:, 1, None], pair[1])


def blocking_filters(own: Tensor, others: Tensor) -> Tensor:
    """The filters (..., 2, bins) that pass the least of a source for what they pass of the others.

    The covariances are (..., 4, bins): both microphones' powers, and the real and imaginary part of x_1 conj(x_2).
    A filter is the generalised eigenvector of the smaller eigenvalue. The others keep the power that they have at the
    first microphone.
    """
    (a, b, c), (p, q, r) = (
        (each[..., 0, :], each[..., 1, :], torch.complex(each[..., 2, :], each[..., 3, :])) for each in (own, others)
    )
    # The second microphone, less what the first predicts of the others in it, whitens the others.
    slope = r.conj() / p
    scale = (p / (q - power(r) / p)).sqrt()
    cross = (c - a * slope.conj()) * scale
    second = (b - 2 * (slope * c).real + a * power(slope)) * scale.square()
    angle = torch.atan2(2 * cross.abs(), a - second) / 2
    of_second = angle.cos() * scale * torch.polar(torch.ones_like(angle), cross.angle())
    return torch.stack([-angle.sin() - of_second * slope, of_second], -2)


def _covariances(pair: Tensor, stems: Tensor) -> Tensor:
    """(2, sources, 4, bins): over the points that each source dominates, and over those that the others do."""
    cross, powers = pair[0] * pair[1].conj(), power(stems)
    products = [*power(pair), cross.real.contiguous(), cross.imag.contiguous()]
    share = powers / (powers.sum(0) + 1e-30)

    def weighted(weights: Tensor) -> Tensor:
        return torch.stack([(weights * each).sum(1) for each in products], 1).double()

    own = weighted(share.square())
    return torch.stack([own, own.flip(0) if len(own) == 2 else weighted((1 - share).square())])


class Leakage(NamedTuple):
    power: Tensor  # (stems, frames, bands)
    resting: Tensor  # (stems, 1, bands): the share of the time that it was learned from


def predict_leakage(stems: Tensor, references: Tensor, is_used: Tensor, is_muted: Tensor | None = None) -> Leakage:
    """The leakage as a gain in each band times the present and the recent power of each reference.

    The gains lower the Itakura-Saito divergence over the runs of frames that hold little more than the prediction.

    Args:
        stems: Positive powers (stems, frames, bands).
        references: The same of the signals that may leak.
        is_used: (stems, references), 1 where a reference may leak into a stem, and else 0.
        is_muted: (stems, frames). A muted stem has no leakage, so nothing is learned from it there.
    """
    regressors = (
        torch.cat([references, _recent(references)]).permute(2, 0, 1).contiguous()
    )  # (bands, 2 references, frames)
    fitted, observed = _some_runs(regressors), _some_runs(stems.permute(2, 0, 1))
    gains = is_used.repeat(1, 2) / (fitted[..., ::RUN_FRAMES] + TINY).log().mean(-1).exp()[:, None]
    by_run = _by_run((observed / (matmul(gains, fitted) + TINY)).log())
    counts = torch.ones_like(by_run[:1], dtype=torch.bool)
    if is_muted is not None:
        counts = ~_some_runs(is_muted[None]).unflatten(-1, (-1, RUN_FRAMES)).any(-1)
        counts |= ~counts.any(-1, keepdim=True)
    rank = (FIRST_QUANTILE * counts.sum(-1, keepdim=True).double()).long()
    gains = gains * by_run.where(counts, torch.inf).sort().values.take_along_dim(rank, -1).exp()
    for _ in range(STEPS):
        inverse = (matmul(gains, fitted) + TINY).reciprocal()
        ratio = (observed * inverse).clamp(max=1e4)
        resting = counts / (1 + (_by_run(ratio) / PLAYS_FROM).square().square())
        weighted = (inverse.unflatten(-1, (-1, RUN_FRAMES)) * resting.unsqueeze(-1)).flatten(-2)
        above, total = matmul(weighted * ratio, fitted.mT), matmul(weighted, fitted.mT)
        gains = gains * ((above + TINY) / (total + TINY)) ** OVERRELAXATION
    return Leakage(matmul(gains, regressors).permute(1, 2, 0), (resting.sum(-1) / counts.sum(-1)).T[:, None])


def lower_envelope(powers: Tensor) -> Tensor:
    """What positive `powers` (stems, frames, bands) don't fall below for about a second: their minimum statistics."""
    n_frames = powers.shape[1]
    logs = pad(powers.log(), (ENVELOPE_BANDS // 2, ENVELOPE_BANDS // 2, 0, -n_frames % ENVELOPE_FRAMES), "replicate")
    smooth = avg_pool2d(logs, (ENVELOPE_FRAMES, ENVELOPE_BANDS), (ENVELOPE_FRAMES, 1))

    def largest_nearby(values: Tensor) -> Tensor:
        return max_pool2d(values, (ENVELOPE_STEPS, 1), 1, (ENVELOPE_STEPS // 2, 0))

    opened = largest_nearby(-largest_nearby(-smooth))
    by_frame = interpolate(opened[None], (logs.shape[1], powers.shape[2]), mode="bilinear")[0]
    return ENVELOPE_BIAS * by_frame[:, :n_frames].exp()


def _recent(powers: Tensor) -> Tensor:
    """The mean of (signals, frames, bands) over the `RECENT_FRAMES` before each frame. Each step doubles the span."""
    sums, span = pad(powers, (0, 0, RECENT_FRAMES, -1)), 1
    while span < RECENT_FRAMES:
        sums, span = sums[:, :-span] + sums[:, span:], 2 * span
    return sums / RECENT_FRAMES


def _some_runs(values: Tensor) -> Tensor:
    """Whole runs of the frames (..., frames), spread over all of them."""
    values = torch.cat([values, values[..., -1:].expand(-1, -1, -values.shape[-1] % RUN_FRAMES)], -1)
    runs = values.unflatten(-1, (-1, RUN_FRAMES))
    return runs[..., :: -(-runs.shape[-2] // MOST_RUNS), :].flatten(-2).contiguous()


def _by_run(values: Tensor) -> Tensor:
    """(bands, stems, frames) -> (bands, stems, runs): the mean over a run, in a band and its two neighbours."""
    means = values.unflatten(-1, (-1, RUN_FRAMES)).mean(-1)
    padded = torch.cat([means[:1], means, means[-1:]])
    return (padded[:-2] + means + padded[2:]) / 3
