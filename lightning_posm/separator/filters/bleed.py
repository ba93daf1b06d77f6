"""The filters of close microphones. Only the bleed is computed, so a track without any stays as it is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from lightning_posm.bss import Iteration
from lightning_posm.bss.levels import power
from lightning_posm.bss.sources.close_tracks import BLIND_ALPHA, CloseTracks
from lightning_posm.bss.sources.features import where_loudest
from lightning_posm.bss.spatial import close
from lightning_posm.recording import Survey
from lightning_posm.separator.full_band import in_parts
from lightning_posm.separator.guides import thinned, thinning
from lightning_posm.separator.plan import Filters, FirstPass, Plan

FULL_EXCERPT_TRACKS = 6  # more tracks get a shorter excerpt
ROUNDS = 2  # of estimating the players, and fitting the filters to that
GUIDE_EXPONENT = 0.7  # compresses the power that the network estimates for each player
GUIDE_FLOOR = 1e-4  # is added to that power, as a share of its mean
FEW_FRAMES = 3  # with no more frames than this for each interfering track, the power isn't compressed
LIMITER_STEPS = 8  # in a frame


@dataclass(frozen=True, kw_only=True)
class BleedPlan(Plan):
    """Each list has an entry for every `main` track."""

    players: list[int]
    alphas: list[float]  # the NMF's weight
    amounts: list[float]  # the share of its bleed that a track loses
    retained: list[list[int]]  # other tracks whose players it keeps all the same, as overheads keep a split kit

    @property
    def retaining(self) -> list[int]:
        return [n for n, kept in enumerate(self.retained) if kept]


@dataclass(frozen=True)
class BleedFilters(Filters):
    plan: BleedPlan
    bleed: Tensor  # (tracks, tracks, bins): from the main tracks to the bleed in each
    foreign: Tensor | None  # the rows of the tracks that have `retained` some players, without those

    @staticmethod
    def excerpt_share(plan: Plan) -> float:
        return min(1, FULL_EXCERPT_TRACKS / len(plan.main))

    @staticmethod
    def separate_band(plan: Plan, x: Tensor) -> tuple[Iteration, Tensor]:
        """The stems are the cleaned tracks, lowered to what the networks then make of them."""
        last = plan.core.fit(x)
        given = last.network_input()
        deviation = given.estimate(list(plan.core.networks), context=True).deviation
        return last, given.stems * (deviation / (given.stems.abs() + 1e-20)).clamp(max=1)

    @staticmethod
    def spatial_result(plan: Plan, last: Iteration, item: int) -> Tensor:
        return last.demixing()[item]

    @classmethod
    def fit(cls, first: FirstPass) -> Self:
        """The filters have a longer window than the networks, which holds more of the room."""
        plan = first.plan
        assert isinstance(plan, BleedPlan)
        matrices = _by_network(plan, first) if plan.full_band else _by_levels(plan, first)
        bleed = _joined(map(_bleed_of, matrices), first.x.dtype)
        if not plan.retaining:
            return cls(plan, bleed, None)
        foreign = (_foreign_bleed(each.to(torch.complex128), plan.retained)[:, plan.retaining] for each in matrices)
        return cls(plan, bleed, _joined(foreign, first.x.dtype))

    def apply(self, waveform: Tensor) -> Tensor:
        """The bleed in each main track, as (1, tracks, samples)."""
        plan, tracks = self.plan, waveform[self.plan.main]
        bleed = self._filtered(tracks, self.bleed)
        if plan.full_band and plan.refines:
            bleed = tracks - plan.full_band.of_close_tracks(tracks, tracks - bleed, plan.players)
        if self.foreign is not None:
            rows = torch.tensor(plan.retaining, device=bleed.device)
            bleed = bleed.index_put((rows,), self._filtered(tracks, self.foreign, plan.retaining))
        return (bleed * bleed.new_tensor(plan.amounts)[:, None])[None]

    @staticmethod
    def restore(survey: Survey, plan: Plan, block: Tensor, result: Tensor, start: int) -> Tensor:
        """All tracks, each at its own level."""
        assert survey.gains is not None
        block = block.index_add(0, torch.tensor(plan.main, device=block.device), result[0], alpha=-1)
        return (block / survey.gains.to(block) + survey.offset.to(block))[None]

    def _filtered(self, tracks: Tensor, matrices: Tensor, rows: list[int] | slice = slice(None)) -> Tensor:
        """The bleed in the tracks `rows`, which are those that `matrices` have."""
        bleed = self.plan.filtered(tracks, matrices)
        return bleed * _limiter(tracks[rows], bleed, max(1, self.plan.hop // LIMITER_STEPS))


def _by_network(plan: BleedPlan, first: FirstPass) -> list[Tensor]:
    """Each band's W, guided by the full-band network."""
    assert plan.full_band
    tracks, cleaned = thinned(plan, *_with_first_cleaning(plan, first))
    bands = plan.analyse(tracks, plan.filter_stft)
    matrices: list[Tensor] = []
    for _ in range(ROUNDS):
        if matrices:
            cleaned = tracks - plan.filtered(tracks, _joined(map(_bleed_of, matrices), first.x.dtype))
        edge = None if matrices else plan.band_edge(plan.full_band.sample_rate)
        correct = partial(plan.full_band.of_close_tracks, players=plan.players, separated_below=edge)
        guides = plan.analyse(in_parts(correct, tracks, cleaned), plan.filter_stft)
        starts, matrices = matrices, []
        for band in bands:  # each guide and start is let go once it is used
            deviation, start = _tempered(guides.pop(0)), starts.pop(0) if starts else None
            matrices.append(_refit(plan, band, deviation, [0.0] * len(band), start).to(band.dtype))
    return matrices


def _with_first_cleaning(plan: BleedPlan, first: FirstPass) -> tuple[Tensor, Tensor]:
    """The main tracks, and the same without the bleed that the first pass found in the networks' band."""
    tracks = first.excerpt[plan.main]
    return tracks, tracks - plan.to_waveform(first.x - close.apply(first.spatial, first.x), tracks.shape[-1])


def _tempered(guide: Tensor) -> Tensor:
    """A deviation that varies less in time than the spectrogram `guide` does, and fits its level in each bin.

    Where the guide mistakes a cymbal for the track's own player, the filter would otherwise never learn that cymbal.
    But a filter with few frames to learn from would then cancel a part of that player by chance.
    """
    n_tracks, _, n_frames = guide.shape
    scarcity = FEW_FRAMES * min(n_tracks - 1, close.MOST_INTERFERERS) / n_frames
    variance = power(guide)
    variance = variance + GUIDE_FLOOR * variance.mean((1, 2), keepdim=True) + 1e-20
    flatter = variance ** min(1, max(GUIDE_EXPONENT, scarcity))
    return (flatter * (variance / flatter).mean(-1, keepdim=True)).sqrt()


def _by_levels(plan: BleedPlan, first: FirstPass) -> list[Tensor]:
    """Each band's W. Above the networks' band, a track's own player is taken to be where it is the loudest track."""
    long, every = plan.filter_stft, thinning(first.x.shape[-1])
    own_band, *upper_bands = plan.analyse(first.excerpt[plan.main], long, every)
    matrices = [_refit(plan, own_band, long(plan.stft.inverse(first.stems)).abs(), plan.alphas)]

    before, after = (power(each[:, each.shape[1] // 2 :]).sum(1, keepdim=True) for each in (first.x, first.stems))
    own_share = (after / (before + 1e-3 * before.mean(-1, keepdim=True) + 1e-20)).clamp(1e-2, 1).sqrt()[..., ::every]
    for band in upper_bands:
        alphas = [BLIND_ALPHA] * len(band)
        demixing = _refit(plan, band, where_loudest(band, plan.players) * own_share, alphas)
        for _ in range(ROUNDS - 1):
            demixing = _refit(plan, band, where_loudest(close.apply(demixing, band), plan.players), alphas, demixing)
        matrices.append(demixing)
    return matrices


def _refit(
    plan: BleedPlan, band: Tensor, deviation: Tensor, alphas: Sequence[float], start: Tensor | None = None
) -> Tensor:
    """One update of the spatial model on `band`, for players with this `deviation`."""
    model = plan.core.spatial_model
    mixture = model.prepare(band[None])
    precision = CloseTracks(alphas).precision_of(mixture, deviation[None], [True] * len(band))
    return model.update(mixture, None if start is None else start[None].to(torch.complex128), precision)[0]


def _joined(bands: Iterable[Tensor], dtype: torch.dtype) -> Tensor:
    """Each band's matrices (bins, tracks, tracks) -> (tracks, tracks, all bins)."""
    return torch.cat([band.to(dtype).movedim(0, -1) for band in bands], -1).contiguous()


def _bleed_of(demixing: Tensor) -> Tensor:
    """I - W."""
    return torch.eye(demixing.shape[-1], device=demixing.device) - demixing


def _foreign_bleed(demixing: Tensor, retained: list[list[int]]) -> Tensor:
    """As `_bleed_of`, for the bleed of some players only. Track m holds A_mk y_k of track k's player, with A = W^-1."""
    is_foreign = [[k not in kept for k in range(len(retained))] for kept in retained]
    mixing = torch.linalg.inv_ex(demixing).inverse.nan_to_num(0, 0, 0)
    return (mixing * torch.tensor(is_foreign, device=demixing.device)) @ demixing


def _limiter(tracks: Tensor, bleed: Tensor, step: int) -> Tensor:
    """Gains that keep the bleed below twice the track. Where a track is muted or cut, it would be put in, not out."""
    n_samples = tracks.shape[-1]
    own, other = (avg_pool1d(each.detach().square(), step, ceil_mode=True) for each in (tracks, bleed))
    gains = (4 * own / (other + 1e-30)).clamp(max=1).sqrt()
    edges = -max_pool1d(-pad(gains[None], (1, 1), mode="replicate"), 2, 1)[0]
    ramp = torch.arange(step, device=tracks.device) / step
    return torch.lerp(edges[:, :-1, None], edges[:, 1:, None], ramp.to(edges.dtype)).flatten(1)[:, :n_samples]
