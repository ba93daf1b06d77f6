"""What `FullBandNetwork` reads: powers and spatial cues in the bands of a short window.

Spectra here have their bins last: (channels, frames, bins). Features are (sources, frames, bands, features).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.sources.features import above_the_others
from lightning_posm.bss.tensors import power
from lightning_posm.networks.cues import lower_envelope, predict_leakage
from lightning_posm.networks.filterbank import bands_below, filterbank

N_ARRAY_FEATURES, N_CLOSE_FEATURES = 12, 17
FLOOR = 1e-8  # of the usual power
MUTED = 1e-5  # A close track is muted in a frame if no band has more than this share of the usual power.
COMMON_BINS = 180  # that a recording of any rate from 8 kHz has. Its level is measured there
PANNING_BINS = 30  # from which the level difference between two microphones tells of direction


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
    """From the reference microphone and one other, and what the two hear with each source `blocked`."""
    bank, mixture = filterbank(pair.shape[-1], pair.real), pair[:1]
    by_mic = power(pair)
    unit = by_mic[0, :, :COMMON_BINS].mean() + 1e-30

    def pooled(powers: Tensor) -> Tensor:
        return bank.pool(powers) / unit + FLOOR

    def with_the_others(spectra: Tensor) -> tuple[Tensor, Tensor]:
        """Of two stems, each is what the other leaves of the mixture."""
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
    """From close microphones, in whose spectra a track's usual power in `COMMON_BINS` is about 1."""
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
    """On a last axis. Transposing them takes half as long as writing each one there."""
    return torch.stack(torch.broadcast_tensors(*features), -2).clamp_(-4, 4).mT.contiguous()
