"""The filters of close microphones. Only the bleed is computed, so a track without any stays as it is."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from lightning_posm.bss import PoSMIDLMA, places
from lightning_posm.bss.sources.close_tracks import BLIND_ALPHA, CloseTracks
from lightning_posm.bss.sources.dnn import where_loudest
from lightning_posm.bss.sources.network_input import CloseNetworkInput
from lightning_posm.bss.spatial import CloseMicrophones, close
from lightning_posm.bss.tensors import power
from lightning_posm.recording import Survey, edits
from lightning_posm.separator import movement
from lightning_posm.separator.filters.guides import thinned, thinning
from lightning_posm.separator.filters.plan import Attempt, FirstPass, Plan
from lightning_posm.separator.masking import in_parts

FULL_EXCERPT_TRACKS = 6  # More tracks get a shorter excerpt.
GUIDE_FLOOR = 1e-4  # This share of its mean is added to the power that the network estimates for each player.
FEW_FRAMES = 3  # With no more frames than this for each interfering track, that power isn't compressed.
# A talker sounds if the cleaning leaves this share of their track and this power, and rests under the second pair.
SOUNDING, RESTING = (0.1, 1e-2), (0.02, 1e-4)
LIMITER_STEPS = 8  # in a frame


def close_separator(
    networks: Sequence[nn.Module | None], players: Sequence[int], n_outer: int, left_out: Collection[int] = ()
) -> PoSMIDLMA:
    """Algorithm 1 for close microphones. Gradients go through one network update at a time."""
    source_model = CloseTracks([BLIND_ALPHA if network is None else 0.0 for network in networks])
    spatial_model = CloseMicrophones(players, left_out)
    return PoSMIDLMA(
        networks, n_outer=n_outer, n_inner=1, backprop_outer=1, source_model=source_model, spatial_model=spatial_model
    )


class BleedFilters(NamedTuple):
    bleed: Tensor  # (tracks, tracks, bins): from the main tracks to the bleed in each
    foreign: Tensor | None  # the rows of the tracks that have `retained` some players, without those
    is_edited: bool  # whether a track is muted or turned down for more than a moment of the excerpt


@dataclass(frozen=True, kw_only=True)
class BleedPlan(Plan):
    """Its filters are `BleedFilters`. Each list has an entry for every `main` track."""

    players: list[int]
    left_out: list[int]  # tracks that clean no other, since another track has their sound
    amounts: list[float]  # the share of its bleed that a track loses
    retained: list[list[int]]  # other tracks whose players it keeps all the same, as overheads keep a split kit
    are_talkers: bool = False

    @property
    def excerpt_share(self) -> float:
        return min(1, FULL_EXCERPT_TRACKS / len(self.main))

    def attempts(self, excerpts: Sequence[Tensor]) -> list[Attempt]:
        """An attempt's excerpt has only the main tracks, each muted wherever it was turned down."""
        tracks = torch.stack([self._with_edits_muted(excerpt[self.main]) for excerpt in excerpts])
        core = self.core.replace(spatial_model=self._spatial_model(tracks))
        last = core.fit(torch.stack([self.own_band(each) for each in tracks]))
        return [Attempt(each, last, item) for item, each in enumerate(tracks)]

    def first_pass(self, attempt: Attempt) -> FirstPass:
        """It keeps W. The stems are the cleaned tracks, lowered to what the networks then make of them."""
        excerpt, last, item = attempt
        cleaned = last.stems()[item, None]
        given = CloseNetworkInput(cleaned, x=attempt.x[None], players=self.players)
        deviation = given.estimate(list(self.core.networks), context=True).deviation
        stems = cleaned * (deviation / (cleaned.abs() + 1e-20)).clamp(max=1)
        return FirstPass(excerpt, attempt.x, stems[0], last.demixing()[item])

    def votes(self, first: FirstPass) -> movement.Votes:
        return movement.votes_of_tracks(first.x.detach(), first.stems.detach(), self.players)

    def borrowed_places(self, first: FirstPass, order: list[int]) -> dict[int, int]:
        return {}

    def fit(self, first: FirstPass, is_whole: bool) -> BleedFilters:
        """The filters have a longer window than the networks, which holds more of the room."""
        is_edited = edits.unmuted(first.excerpt, self.sample_rate) is not None
        matrices = self._by_network(first) if self.full_band else self._by_levels(first)
        bleed = _joined(map(_bleed_of, matrices), first.x.dtype)
        if not self._retaining:
            return BleedFilters(bleed, None, is_edited)
        foreign = (_foreign_bleed(each.to(torch.complex128), self.retained)[:, self._retaining] for each in matrices)
        return BleedFilters(bleed, _joined(foreign, first.x.dtype), is_edited)

    def apply(self, filters: BleedFilters, waveform: Tensor) -> Tensor:
        """The bleed in each main track, as (1, tracks, samples). A track loses none where it is muted."""
        tracks = self._with_edits_muted(waveform[self.main]) if filters.is_edited else waveform[self.main]
        bleed = self._limited(tracks, filters.bleed)
        if self.full_band and self.refines:
            bleed = tracks - self.full_band.of_close_tracks(tracks, tracks - bleed, self.players)
        if self.are_talkers and self.refines:
            bleed = _by_activity(tracks, bleed, self.players, self.sample_rate)
        if filters.foreign is not None:
            rows = torch.tensor(self._retaining, device=bleed.device)
            bleed = bleed.index_put((rows,), self._limited(tracks, filters.foreign, self._retaining))
        return (bleed * bleed.new_tensor(self.amounts)[:, None])[None]

    def restore(self, survey: Survey, block: Tensor, result: Tensor, start: int) -> Tensor:
        """All tracks, each at its own level."""
        assert survey.gains is not None
        block = block.index_add(0, torch.tensor(self.main, device=block.device), result[0], alpha=-1)
        return (block[: len(survey.channels)] / survey.gains.to(block) + survey.offset.to(block))[None]

    @property
    def _retaining(self) -> list[int]:
        return [n for n, kept in enumerate(self.retained) if kept]

    def _with_edits_muted(self, tracks: Tensor) -> Tensor:
        gains = edits.muting_gains(tracks, self.sample_rate, self.players)
        return tracks if gains is None else tracks * gains

    def _spatial_model(self, tracks: Tensor, every: int = 1) -> CloseMicrophones:
        """The model for one in `every` so many frames of `tracks` (batch, tracks, samples), with their mutes."""
        unmuted = edits.unmuted(tracks, self.sample_rate)
        if unmuted is None:
            return CloseMicrophones(self.players, self.left_out)
        shares = pad(avg_pool1d(unmuted, self.hop, ceil_mode=True), (2, 2), mode="replicate")
        for _ in range(3):  # which gives the four hops of a frame the weights 1, 3, 3 and 1
            shares = avg_pool1d(shares, 2, 1)
        return CloseMicrophones(self.players, self.left_out, shares[..., ::every])

    def _limited(self, tracks: Tensor, matrices: Tensor, rows: list[int] | slice = slice(None)) -> Tensor:
        """The bleed in the tracks `rows`, which are those that `matrices` have."""
        bleed = self.filtered(tracks, matrices)
        return bleed * _limiter(tracks[rows], bleed, max(1, self.hop // LIMITER_STEPS))

    def _by_network(self, first: FirstPass) -> list[Tensor]:
        """Each band's W, guided by the full-band network.

        Above the networks' band, it first hears tracks that aren't cleaned at all. So those bands are fitted twice.
        """
        first_bleed = self.to_waveform(first.x - close.apply(first.spatial, first.x), first.excerpt.shape[-1])
        tracks, bleed = thinned(self, first.excerpt, first_bleed)
        del first_bleed
        model, bands = self._spatial_model(tracks[None]), self.analyse(tracks, self.filter_stft)

        def refitted(band: Tensor, guide: Tensor, start: Tensor | None = None) -> Tensor:
            deviation = _compressed(guide, self.tuning.close_guide_exponent)
            return _refit(model, band, deviation, [0.0] * len(band), start).to(band.dtype)

        guides = self._guides(tracks, bleed, self.band_edge(self.sample_rate))
        matrices = [refitted(band, guides.pop(0)) for band in bands]  # each guide is let go once it is used
        if len(bands) > 1:
            guides = self._guides(tracks, self.filtered(tracks, _joined(map(_bleed_of, matrices), first.x.dtype)))[1:]
            for n in range(1, len(bands)):
                matrices[n] = refitted(bands[n], guides.pop(0), matrices[n])
        return matrices

    def _guides(self, tracks: Tensor, bleed: Tensor, separated_below: float | None = None) -> list[Tensor]:
        """Each band of what the full-band network makes of the tracks without this `bleed`."""
        assert self.full_band
        correct = partial(self.full_band.of_close_tracks, players=self.players, separated_below=separated_below)
        unmuted = edits.unmuted(tracks, self.sample_rate)
        cleaned = tracks - (bleed if unmuted is None else bleed * unmuted)
        return self.analyse(in_parts(correct, tracks, cleaned), self.filter_stft)

    def _by_levels(self, first: FirstPass) -> list[Tensor]:
        """Each band's W. Above the networks' band, a track's player is taken to be where it is the loudest."""
        long, every = self.filter_stft, thinning(first.x.shape[-1])
        own_band, *upper_bands = self.analyse(first.excerpt, long, every)
        alphas = [BLIND_ALPHA if network is None else 0.0 for network in self.core.networks]
        deviation = long(self.stft.inverse(first.stems)).abs()
        matrices = [_refit(self._spatial_model(first.excerpt[None]), own_band, deviation, alphas)]

        before, after = (power(each[:, each.shape[1] // 2 :]).sum(1, keepdim=True) for each in (first.x, first.stems))
        own_share = (after / (before + 1e-3 * before.mean(-1, keepdim=True) + 1e-20)).clamp(1e-2, 1).sqrt()
        model, alphas = self._spatial_model(first.excerpt[None], every), [BLIND_ALPHA] * len(alphas)
        for band in upper_bands:
            demixing = _refit(model, band, where_loudest(band, self.players) * own_share[..., ::every], alphas)
            deviation = where_loudest(close.apply(demixing, band), self.players)
            matrices.append(_refit(model, band, deviation, alphas, demixing))
        return matrices


def _compressed(guide: Tensor, exponent: float) -> Tensor:
    """A deviation that varies less in time than the spectrogram `guide` does, and fits its level in each bin.

    Where the guide mistakes a cymbal for the track's own player, the filter would otherwise never learn that cymbal.
    But a filter with few frames to learn from would then cancel a part of that player by chance.
    """
    n_tracks, _, n_frames = guide.shape
    scarcity = FEW_FRAMES * min(n_tracks - 1, close.MOST_INTERFERERS) / n_frames
    variance = power(guide)
    variance = variance + GUIDE_FLOOR * variance.mean((1, 2), keepdim=True) + 1e-20
    flatter = variance ** min(1, max(exponent, scarcity))
    return (flatter * (variance / flatter).mean(-1, keepdim=True)).sqrt()


def _refit(
    model: CloseMicrophones, band: Tensor, deviation: Tensor, alphas: Sequence[float], start: Tensor | None = None
) -> Tensor:
    """One update of the spatial model on `band`, for players with this `deviation`."""
    mixture = model.prepare(band[None])
    precision = CloseTracks(alphas).precision_of(mixture, deviation[None], [True] * len(band))
    return model.update(mixture, None if start is None else start[None].to(torch.complex128), precision)[0]


def _joined(bands: Iterable[Tensor], dtype: torch.dtype) -> Tensor:
    """Each band's matrices (bins, tracks, tracks) -> (tracks, tracks, all bins)."""
    return torch.cat([band.to(dtype).movedim(0, -1) for band in bands], -1).contiguous()


def _bleed_of(demixing: Tensor) -> Tensor:
    """The filters from the tracks to their bleed, I - W."""
    return torch.eye(demixing.shape[-1], device=demixing.device) - demixing


def _foreign_bleed(demixing: Tensor, retained: list[list[int]]) -> Tensor:
    """The filters to the bleed of some players only. Track m holds A_mk y_k of track k's player, with A = W^-1."""
    is_foreign = [[k not in kept for k in range(len(retained))] for kept in retained]
    mixing = torch.linalg.inv_ex(demixing).inverse.nan_to_num(0, 0, 0)
    return (mixing * torch.tensor(is_foreign, device=demixing.device)) @ demixing


def _limiter(tracks: Tensor, bleed: Tensor, step: int) -> Tensor:
    """Gains that keep the bleed below twice the track. Where a track is muted or cut, it would be put in, not out."""
    own, other = (avg_pool1d(each.detach().square(), step, ceil_mode=True) for each in (tracks, bleed))
    gains = (4 * own / (other + 1e-30)).clamp(max=1).sqrt()
    return _ramps(-max_pool1d(-pad(gains, (1, 1), mode="replicate"), 2, 1), step, tracks.shape[-1])


def _by_activity(tracks: Tensor, bleed: Tensor, players: Sequence[int], sample_rate: int) -> Tensor:
    """Talkers' bleed: none of a track while its talker speaks alone, and all of it while only others do."""
    step = round(places.FRAME_SECONDS * sample_rate)
    heard, own = (avg_pool1d(each.detach().square(), step, ceil_mode=True) for each in (tracks, tracks - bleed))
    heard = max_pool1d(heard, 15, 1, 7)

    def lasting(share: float, least: float) -> Tensor:
        is_above = pad((own > share * heard + least).to(own.dtype), (places.RINGING_FRAMES, places.LEAD_FRAMES))
        return max_pool1d(is_above, places.RINGING_FRAMES + places.LEAD_FRAMES, 1)

    sounding = lasting(*SOUNDING)
    others = torch.stack(
        [sounding[[k for k, each in enumerate(players) if each != player]].amax(0) for player in players]
    )
    has_bleed, rests = (_ramps(each, step, tracks.shape[-1]) for each in (others, 1 - lasting(*RESTING)))
    return has_bleed * torch.lerp(bleed, tracks, rests)


def _ramps(edges: Tensor, step: int, n_samples: int) -> Tensor:
    """Gains for each sample, from those at every `step` samples."""
    ramp = torch.arange(step, device=edges.device) / step
    return torch.lerp(edges[:, :-1, None], edges[:, 1:, None], ramp.to(edges.dtype)).flatten(1)[:, :n_samples]
