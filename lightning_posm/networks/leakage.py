"""How much of the other sources a stem holds, learned from the moments at which its own source rests."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from lightning_posm.bss.precision import matmul

RECENT_FRAMES = 8  # over which bleed reverberates. A power of 2
RUN_FRAMES, MOST_RUNS = 8, 80  # a source rests or plays for a whole run. The gains are fitted to so many
FIRST_QUANTILE = 0.1  # of the runs, which are at first taken to be rests
PLAYS_FROM = 2.0  # times the predicted power
STEPS, OVERRELAXATION = 5, 1.3
ENVELOPE_FRAMES, ENVELOPE_BANDS = 6, 5  # over which the lower envelope is smoothed
ENVELOPE_STEPS = 7  # of so many frames each. What lasts less long is left out of the lower envelope
ENVELOPE_BIAS = 1.5  # a noise's mean power over its lower envelope
TINY = 1e-20


class Leakage(NamedTuple):
    power: Tensor  # (stems, frames, bands)
    resting: Tensor  # (stems, 1, bands): the share of the time that it was learned from


def predict_leakage(stems: Tensor, references: Tensor, is_used: Tensor) -> Leakage:
    """The leakage as a gain in each band times the present and the recent power of each reference.

    The gains lower the Itakura-Saito divergence over the runs of frames that hold little more than the prediction.

    Args:
        stems: Positive powers (stems, frames, bands).
        references: The same of the signals that may leak.
        is_used: (stems, references), 1 where a reference may leak into a stem, and else 0.
    """
    regressors = (
        torch.cat([references, _recent(references)]).permute(2, 0, 1).contiguous()
    )  # (bands, 2 references, frames)
    fitted, observed = _some_runs(regressors), _some_runs(stems.permute(2, 0, 1))
    gains = is_used.repeat(1, 2) / (fitted[..., ::RUN_FRAMES] + TINY).log().mean(-1).exp()[:, None]
    by_run = _by_run((observed / (matmul(gains, fitted) + TINY)).log())
    gains = gains * by_run.kthvalue(1 + int(FIRST_QUANTILE * by_run.shape[-1]), keepdim=True).values.exp()
    for _ in range(STEPS):
        inverse = (matmul(gains, fitted) + TINY).reciprocal()
        ratio = (observed * inverse).clamp(max=1e4)
        resting = 1 / (1 + (_by_run(ratio) / PLAYS_FROM).square().square())
        weighted = (inverse.unflatten(-1, (-1, RUN_FRAMES)) * resting.unsqueeze(-1)).flatten(-2)
        above, total = matmul(weighted * ratio, fitted.mT), matmul(weighted, fitted.mT)
        gains = gains * ((above + TINY) / (total + TINY)) ** OVERRELAXATION
    return Leakage(matmul(gains, regressors).permute(1, 2, 0), resting.mean(-1).T[:, None])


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
