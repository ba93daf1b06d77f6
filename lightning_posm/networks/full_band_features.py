"""What `FullBandNetwork` reads: powers and spatial cues in the bands of a short window.

Spectra here have their bins last: (channels, frames, bins). Features are (sources, frames, bands, N_FEATURES).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from lightning_posm.bss.levels import power
from lightning_posm.bss.movement import whitened_pair
from lightning_posm.bss.precision import matmul
from lightning_posm.bss.sources.features import above_the_others
from lightning_posm.networks.filterbank import Filterbank, bands_below, filterbank

N_FEATURES = 10
FLOOR = 1e-8  # of the usual power
COMMON_BINS = 180  # that a recording of any rate from 8 kHz has. Its level is measured there
PANNING_BINS = 30  # from which the level difference between two microphones tells of direction
RECENT_FRAMES = 8  # over which bleed reverberates
BLEED_QUANTILE, BLEED_STEPS = 0.3, 6


class FullBandInput(NamedTuple):
    features: Tensor
    sources: Sequence[str]
    stems: Tensor  # from the spatial model
    alternatives: (
        Tensor  # a second estimate of each: an array's linear stems, or the close tracks as they were recorded
    )
    mixture: Tensor | None  # (1, frames, bins), which the results sum to. None for close microphones


def of_array(pair: Tensor, stems: Tensor, linear: Tensor, sources: Sequence[str]) -> FullBandInput:
    """From the reference microphone and one other."""
    bank, mixture = filterbank(pair.shape[-1], pair.real), pair[:1]
    by_mic = power(pair)
    unit = by_mic[0, :, :COMMON_BINS].mean() + 1e-30

    def pooled(powers: Tensor) -> Tensor:
        return bank.pool(powers) / unit + FLOOR

    own, rest = power(stems), power(mixture - stems)
    heard, stem, others = pooled(by_mic), pooled(own), pooled(rest)
    features = [
        *_levels(heard[:1], stem, others, None),
        _compared(pooled(power(linear)), heard[:1]),
        _compared(pooled(power(mixture - linear)), heard[:1]),
        _direction_fit(pair, own / (own + rest + FLOOR * unit), bank),
        _panning_fit(heard, stem / (stem + others)),
    ]
    return FullBandInput(_stacked(features), sources, stems, linear, mixture)


def of_close_tracks(
    tracks: Tensor, stems: Tensor, sources: Sequence[str], players: Sequence[int], separated_bins: int | None
) -> FullBandInput:
    """From close microphones, in whose spectra a track's usual power in `COMMON_BINS` is about 1."""
    bank = filterbank(tracks.shape[-1], tracks.real)
    heard, stem, removed = (bank.pool(power(each)) + FLOOR for each in (tracks, stems, tracks - stems))
    prominence = stem / (stem.mean(1, keepdim=True) + 100 * FLOOR)
    features = [
        *_levels(heard, stem, removed, separated_bins),
        above_the_others(stem, players).log() / 5,
        above_the_others(prominence, players).log() / 5,
        _compared(predicted_bleed(stem.detach(), players) + FLOOR, stem),
        prominence.log() / 5,
    ]
    return FullBandInput(_stacked(features), sources, stems, tracks, None)


def predicted_bleed(powers: Tensor, players: Sequence[int]) -> Tensor:
    """Each track's bleed as a gain in each band times the other players' present and recent `powers`.

    The gains are fitted by quantile regression, so that they follow the moments at which bleed is all there is.
    """
    recent = avg_pool2d(pad(powers, (0, 0, RECENT_FRAMES, -1)), (RECENT_FRAMES, 1), 1)
    regressors = torch.cat([powers, recent]).permute(2, 0, 1).contiguous()  # (bands, 2 tracks, frames)
    target, some = regressors[:, : len(powers)], slice(None, None, 1 + powers.shape[1] // 400)
    is_other = powers.new_tensor([[own != other for other in [*players, *players]] for own in players])
    fitted, observed = regressors[..., some].contiguous(), target[..., some]
    typical = (fitted + FLOOR).log().mean(-1, keepdim=True).exp()
    gains = is_other * typical[:, : len(powers)] / typical.mT / is_other.sum(1, keepdim=True) * 0.3
    for _ in range(BLEED_STEPS):
        inverse = (matmul(gains, fitted) + FLOOR).reciprocal()
        is_low = (observed * inverse / (1 + observed * inverse)).square()
        above, total = matmul(inverse * is_low, fitted.mT), matmul(inverse, fitted.mT)
        gains = gains * ((above + 1e-20) / (BLEED_QUANTILE * total + 1e-20)) ** 1.3
    return matmul(gains, regressors).permute(1, 2, 0)


def _levels(heard: Tensor, stem: Tensor, rest: Tensor, separated_bins: int | None) -> list[Tensor]:
    """The microphone's level, the stem's share of it now and in the long run, and where nothing is separated yet."""
    usual = heard.mean(1, keepdim=True)
    bands = torch.arange(heard.shape[-1], device=heard.device)
    unseparated = bands >= (len(bands) if separated_bins is None else bands_below(separated_bins))
    return [
        _compared(stem, heard),
        _compared(rest, heard),
        heard.log() / 5 + 1,
        (heard / usual).log() / 4,
        _compared(stem.mean(1, keepdim=True), usual),
        unseparated.to(heard.dtype),
    ]


def _direction_fit(pair: Tensor, share: Tensor, bank: Filterbank) -> Tensor:
    """How much better each point fits the source's mean direction in its bin than the other sources'."""
    first, second = (each.mT for each in whitened_pair(pair.mT))
    cross, own, other = first * second.conj(), power(first), power(second)
    loudness = (own + other + 1e-12).sqrt()
    directions = [each / loudness for each in (2 * cross.real, 2 * cross.imag, own - other)]  # as long as `loudness`
    weights = share.square()
    total = (weights * loudness).sum(1, keepdim=True) + 1e-3 * loudness.sum(0)
    means = [(weights * each).sum(1, keepdim=True) / total for each in directions]
    fit = -0.5 * sum(mean.square() for mean in means) * loudness
    for mean, direction in zip(means, directions, strict=True):
        fit = fit.addcmul_(mean, direction)
    fit = bank.pool(fit) / (bank.pool(loudness) + 1e-6)
    return 3 * (fit - fit.mean(0))


def _panning_fit(heard: Tensor, share: Tensor) -> Tensor:
    """The same by the level difference between the microphones, which is much the same in all bands."""
    difference = (heard[0] / heard[1]).log()
    known = slice(bands_below(PANNING_BINS), bands_below(COMMON_BINS))
    weights = share[..., known].square().square() * (heard[0] / heard[0].mean(0))[:, known].sqrt()
    panning = (weights * difference[:, known]).sum((1, 2), keepdim=True) / (weights.sum((1, 2), keepdim=True) + 1e-9)
    distance = (difference - panning).abs()
    return distance.mean(0) - distance


def _compared(power: Tensor, to: Tensor) -> Tensor:
    return (power / to).log().div_(3).clamp(-3, 1.5)


def _stacked(features: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*features), -1).clamp(-4, 4)
