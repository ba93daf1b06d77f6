"""What `FullBandNetwork` reads: powers and spatial cues in the bands of a short window.

Spectra here have their bins last: (channels, frames, bins). Features are (sources, frames, bands, features).

Two of the cues don't depend on timbre.

Blocking filters give what two microphones hear with one source cancelled, as in a generalised sidelobe canceller. A
player who stays in place can be cancelled however many others play, if the window is long enough to hold the room.

The leakage is how much of the other sources a stem holds. It is learned from the moments at which its own source rests.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from lightning_posm.bss import STFT
from lightning_posm.bss.sources.dnn import above_the_others
from lightning_posm.bss.tensors import TINY, matmul, power
from lightning_posm.networks.filterbank import bands_below, filterbank

LONG_TRANSFORM = STFT(16384, 8192, "sine")  # at 44.1 kHz
LOAD = 1e-5  # of the mixture's power in a bin
SUMMED_FRAMES = 16  # So many are summed at a time, and stay in the processor's cache.
RECENT_FRAMES = 8  # Bleed reverberates for this long. It must be a power of 2.
RUN_FRAMES, MOST_RUNS = 8, 80  # A source rests or plays for a whole run. The gains are fitted to so many runs.
FIRST_QUANTILE = 0.1  # This share of the runs is at first taken to be rests.
PLAYS_FROM = 2.0  # A source plays if it has this many times the predicted power.
STEPS, OVERRELAXATION = 5, 1.3
ENVELOPE_FRAMES, ENVELOPE_BANDS = 6, 5  # The lower envelope is smoothed over so many.
ENVELOPE_STEPS = 7  # What lasts for fewer steps of `ENVELOPE_FRAMES` is left out of the lower envelope.
ENVELOPE_BIAS = 1.5  # a noise's mean power over its lower envelope
N_ARRAY_FEATURES, N_CLOSE_FEATURES = 12, 17
FLOOR = 1e-8  # of the usual power
MUTED = 1e-5  # A close track is muted in a frame if no band has more than this share of the usual power.
COMMON_BINS = 180  # A recording of any rate from 8 kHz has so many, and its level is measured in them.
PANNING_BINS = 30  # From this bin up, the level difference between two microphones tells of direction.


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


class FullBandInput(NamedTuple):
    features: Tensor
    sources: Sequence[str]
    stems: Tensor  # from the spatial model
    alternatives: Tensor  # a second estimate of each: an array's linear stems, or the close tracks as recorded
    mixture: Tensor | None  # (1, frames, bins), which the results sum to. None for close microphones

    @property
    def heard(self) -> Tensor:
        """The reference microphone, or each close track."""
        return self.alternatives if self.mixture is None else self.mixture


def of_array(pair: Tensor, stems: Tensor, linear: Tensor, blocked: Tensor, sources: Sequence[str]) -> FullBandInput:
    """The input for a `pair` that starts with the reference, and for what it hears with each source `blocked`."""
    bank, mixture = filterbank(pair.shape[-1], pair.real), pair[:1]
    by_mic = power(pair)
    unit = by_mic[0, :, :COMMON_BINS].mean() + 1e-30

    def pooled(powers: Tensor) -> Tensor:
        return bank.pool(powers) / unit + FLOOR

    def with_the_others(spectra: Tensor) -> tuple[Tensor, Tensor]:
        """The power of each stem and of the others. With two stems, each is what the other leaves of the mixture."""
        own = pooled(power(spectra))
        return own, own.flip(0) if len(spectra) == 2 else pooled(power(mixture - spectra))

    both, without = pooled(by_mic), pooled(power(blocked))
    stem, others = with_the_others(stems)
    fixed, fixed_others = (stem, others) if linear is stems else with_the_others(linear)
    heard, share = both[:1], stem / (stem + others)
    is_own = torch.eye(len(stems), dtype=stem.dtype, device=stem.device)
    leakage = predict_leakage(stem.detach(), torch.cat([stem, without]).detach(), torch.cat([1 - is_own, is_own], 1))
    weights = share.square().square()
    features = [
        *_levels(heard, stem, others),
        _compared(*((weights * each).mean(1, keepdim=True) + FLOOR for each in (without, heard))),  # the null's depth
        _compared(fixed, heard),
        _compared(fixed_others, heard),
        (without.log().mean(0) - without.log()) / 2,
        _panning_fit(both, share),
        2 * _compared(without, heard),
        _compared(leakage.power + FLOOR, stem),
    ]
    return FullBandInput(_stacked(features), sources, stems, linear, mixture)


def of_close_tracks(
    tracks: Tensor, stems: Tensor, sources: Sequence[str], players: Sequence[int], separated_bins: int | None
) -> FullBandInput:
    """The network's input for close microphones, in whose spectra a track's usual power in `COMMON_BINS` is about 1."""
    bank = filterbank(tracks.shape[-1], tracks.real)
    heard, stem, removed = (bank.pool(power(each)) + FLOOR for each in (tracks, stems, tracks - stems))
    is_muted = heard.amax(-1) < MUTED
    weights = (~is_muted + 1e-9).to(heard.dtype)[..., None]  # of the frames, in any mean over time
    weights = weights / weights.mean(1, keepdim=True)
    prominence = stem / ((weights * stem).mean(1, keepdim=True) + 100 * FLOOR)
    is_other = stem.new_tensor([[own != other for other in players] for own in players])
    leakage = predict_leakage(stem.detach(), stem.detach(), is_other, is_muted)
    # Filters cancel some drums of a kit far better than others, so what they leave is harder to predict than the bleed
    # as recorded. That bounds it, and so does the stem's own quietest sound nearby.
    bleed = predict_leakage(heard.detach(), stem.detach(), is_other, is_muted).power + FLOOR
    predicted = leakage.power + FLOOR
    nearby = predicted * lower_envelope(stem.detach() / predicted)
    bound = torch.minimum(bleed, nearby)
    bands = torch.arange(heard.shape[-1], device=heard.device)
    unseparated = bands >= (len(bands) if separated_bins is None else bands_below(separated_bins))
    features = [
        *_levels(heard, stem, removed, weights),
        unseparated.to(heard.dtype),
        above_the_others(stem, players).log() / 5,
        above_the_others(prominence, players).log() / 5,
        _compared(predicted, stem),
        prominence.log() / 5,
        2 * leakage.resting,
        2 * leakage.power / (leakage.power + stem),
        2 * _compared(bleed, heard),
        2 * _compared(nearby, stem),
        2 * _compared(lower_envelope(stem.detach()), stem),
        4 * bleed / (bleed + heard) - 1,
        4 * bound / (bound + stem) - 1,
    ]
    return FullBandInput(_stacked(features), sources, stems, tracks, None)


def _levels(heard: Tensor, stem: Tensor, rest: Tensor, weights: Tensor | float = 1.0) -> list[Tensor]:
    """The microphone's level, and the stem's share of it now and in the long run."""
    usual = (weights * heard).mean(1, keepdim=True)
    return [
        _compared(stem, heard),
        _compared(rest, heard),
        heard.log() / 5 + 1,
        (heard / usual).log() / 4,
        _compared((weights * stem).mean(1, keepdim=True), usual),
    ]


def _panning_fit(heard: Tensor, share: Tensor) -> Tensor:
    """How well each point fits the source's level difference between the microphones, which is alike in all bands."""
    difference = (heard[0] / heard[1]).log()
    known = slice(bands_below(PANNING_BINS), bands_below(COMMON_BINS))
    weights = share[..., known].square().square() * (heard[0] / heard[0].mean(0))[:, known].sqrt()
    panning = (weights * difference[:, known]).sum((1, 2), keepdim=True) / (weights.sum((1, 2), keepdim=True) + 1e-9)
    distance = (difference - panning).abs()
    return distance.mean(0) - distance


def _compared(power: Tensor, to: Tensor) -> Tensor:
    return (power / to).log().div_(3).clamp(-3, 1.5)


def _stacked(features: list[Tensor]) -> Tensor:
    """The features on a last axis. Transposing them takes half as long as writing each one there."""
    return torch.stack(torch.broadcast_tensors(*features), -2).clamp_(-4, 4).mT.contiguous()
