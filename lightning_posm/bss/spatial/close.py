"""The spatial model of close microphones: each track is its own player, plus what it hears of the other tracks'.

    x_m = y_m + sum_k h_mk y_k,   over the tracks k of other players

h_m is the least-squares fit with weights 1 / r_m. That is one step of iterative projection followed by projection back
to microphone m, so W starts at the identity and needs no inverse. Spectrograms are (tracks, bins, frames), with every
track at the same level, and matrices are (bins, tracks, tracks).
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Statistics, StatisticsOf, gaussian_cost
from lightning_posm.bss.sources.network_input import CloseNetworkInput, NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.tensors import TINY, kernel, matmul, power

SWEEPS = 2  # over the tracks, in each update
MOST_INTERFERERS = 10  # tracks that one track is cleaned of, in each band
LOAD = 1e-5  # of the mean of a covariance's diagonal
LOOP_PENALTY = 3.0  # Each frame adds this penalty on |h_mk h_km|^2.
RUN = 6  # Runs of so many frames go in turn to the two halves of the data.
POOLED = 17  # The halves, and the tracks' purities, are compared over so many bins.
CHANCE = 0.2  # Where there is no bleed, the halves' filters agree about this far.
UNMUTED_EXPONENT = 8  # A frame that is partly muted has far too little bleed, so its weight falls steeply.


class CloseMicrophones(SpatialModel):
    """Every track is a source, and its stem is the track without the other players. The state is W, or at first None.

    The filters are shrunk where the data doesn't bear them out, so an update may raise the cost.

    Args:
        players: A number for each track. Tracks with the same one aren't cleaned of each other.
        left_out: Tracks that no other is cleaned of, since another track has their sound.
        unmuted: For edited tracks, the share of each frame that isn't muted or gated: (batch, tracks, frames).
    """

    time_invariant = True

    def __init__(self, players: Sequence[int], left_out: Collection[int] = (), unmuted: Tensor | None = None) -> None:
        super().__init__()
        self.players = list(players)
        self.left_out = list(left_out)
        self.unmuted = unmuted

    def fewest_mics(self, n_sources: int) -> int:
        return n_sources

    def prepare(self, spectrogram: Tensor) -> Mixture:
        """Nothing is whitened, and every bin's power counts as 1."""
        unit = spectrogram.real.new_ones(len(spectrogram), 1, spectrogram.shape[2], 1, dtype=torch.float64)
        unused = spectrogram.real.new_empty(0)
        return Mixture(spectrogram.transpose(1, 2), unused, unused, unit, spectrogram)

    def start(self, mixture: Mixture, n_sources: int) -> None:
        return None

    def statistics(self, mixture: Mixture, state: Tensor | None) -> StatisticsOf:
        return lambda precision: Statistics(power(self.stems(mixture, state, precision, 0)))

    def update(self, mixture: Mixture, state: Tensor | None, precision: Tensor) -> Tensor:
        if self.unmuted is not None:  # each item has its own mutes
            starts = [None] * len(precision) if state is None else state
            items = zip(mixture.spectrogram, precision, starts, self.unmuted, strict=True)
            return torch.stack([refit(x, self.players, w, W, self.left_out, share) for x, w, W, share in items])
        x, weights = (each.transpose(0, 1).flatten(1, 2) for each in (mixture.spectrogram, precision))
        start = None if state is None else state.flatten(0, 1)
        return refit(x, self.players, weights, start, self.left_out, n_items=len(precision)).unflatten(
            0, (len(precision), -1)
        )

    def stems(self, mixture: Mixture, state: Tensor | None, precision: Tensor, mic: int) -> Tensor:
        x = mixture.spectrogram
        if state is None:
            return x
        return apply(state, x) if self.unmuted is None else x + self.unmuted.unsqueeze(-2) * (apply(state, x) - x)

    def cost(self, mixture: Mixture, state: Tensor, precision: Tensor) -> Tensor:
        volume = torch.linalg.slogdet(state).logabsdet.sum(1)
        return gaussian_cost(self.source_power(mixture, state, precision), precision) - 2 * precision.shape[-1] * volume

    def first_network_input(self, mixture: Mixture, n_sources: int) -> NetworkInput:
        x = mixture.spectrogram
        return CloseNetworkInput(x, x=x, players=self.players)

    def network_input(self, mixture: Mixture, state: Tensor, precision: Tensor) -> NetworkInput:
        return CloseNetworkInput(self.stems(mixture, state, precision, 0), x=mixture.spectrogram, players=self.players)

    def demixing(self, mixture: Mixture, state: Tensor, mic: int) -> Tensor:
        return state


def refit(
    x: Tensor,
    players: Sequence[int],
    weights: Tensor,
    demixing: Tensor | None = None,
    left_out: Collection[int] = (),
    unmuted: Tensor | None = None,
    n_items: int = 1,
) -> Tensor:
    """W for `weights` 1 / r, going on from `demixing`. The bins of a batch's `n_items` follow each other.

    A bin that holds nothing but bleed could cancel the player that it came from. So from the identity, a bin is at
    first cleaned only of the tracks that are purer there: those whose own player has a larger share of it.

    What is left of a track's player in another track could cancel that player too. But each of two players is louder in
    their own microphone, so h_mk h_km is small at any levels, and a ridge of |h_km|^2 keeps it so.

    A track says nothing of its bleed where it is muted, and has none there to lose. `unmuted` (tracks, frames) is the
    share of each frame in which it isn't.
    """
    purity = _purity(x, weights, n_items) if demixing is None else None
    if unmuted is not None:
        weights = weights * unmuted.unsqueeze(1) ** UNMUTED_EXPONENT
    given = (x, weights, demixing, *_in_halves(x), unmuted)
    is_fused = not torch.compiler.is_compiling() and kernel("close").takes(*given[:3])
    tracks = kernel("close").FusedTracks(*given, load=LOAD, tiny=TINY) if is_fused else CleanedTracks(*given)
    eye = torch.eye(len(x), dtype=torch.complex128, device=x.device)
    rows = list((eye.expand(x.shape[1], -1, -1) if demixing is None else demixing).unbind(1))
    interferers = _interferers(x.detach(), players, left_out)
    for sweep in range(SWEEPS + (demixing is None)):
        for track, others in enumerate(interferers):
            W = torch.stack([rows[k] for k in others], 1)
            is_used = None
            if purity is not None and sweep == 0:
                is_used = torch.stack([purity[k] for k in others], 1) > purity[track, :, None]
            ridge = LOOP_PENALTY * x.shape[-1] * power(W[..., track].detach())
            h, shared, whole = tracks.fit(track, others, is_used, ridge)
            h = _shrunk(h, shared, whole, n_items)
            rows[track] = eye[track] - (h.unsqueeze(-1) * W).sum(1)
            tracks.clean(track, others, h)
    return torch.stack(rows, 1)


class CleanedTracks:
    """The tracks x and their players y = W x, during a `refit`. Frames are put in `order`, in two halves."""

    def __init__(
        self, x: Tensor, weights: Tensor, demixing: Tensor | None, order: Tensor, n_first: int, unmuted: Tensor | None
    ) -> None:
        self.x, self.weights = x[..., order], weights[..., order]
        self.unmuted = None if unmuted is None else unmuted[:, None, order]
        cleaned = self.x if demixing is None else apply(demixing, self.x)
        self.cleaned = list(cleaned if self.unmuted is None else self.x + self.unmuted * (cleaned - self.x))
        self.halves = slice(n_first), slice(n_first, None)

    def fit(self, track: int, others: list[int], is_used: Tensor | None, ridge: Tensor) -> tuple[Tensor, ...]:
        """The filter h (bins, others) from the `others` to a track, and two powers of the bleed that it predicts.

        They are what the predictions of the two halves' own filters share, and that of the whole prediction. A filter
        is 0 where not `is_used`, and its squares cost `ridge`.
        """
        y = self._stacked(others) if is_used is None else self._stacked(others) * is_used.unsqueeze(-1)
        weighted = torch.cat([y, self.x[track].unsqueeze(1)], 1) * self.weights[track].unsqueeze(1)
        halves = [matmul(weighted[..., half], y[..., half].mH) for half in self.halves]
        gram, cross = torch.stack([*halves, halves[0] + halves[1]]).to(torch.complex128).split(len(others), -2)
        load = LOAD * gram.diagonal(dim1=-2, dim2=-1).real.mean(-1) + TINY
        gram = gram + torch.diag_embed(load[..., None] + torch.stack([ridge / 2, ridge / 2, ridge]))
        filters = torch.linalg.solve_ex(gram, cross, left=False).result[:, :, 0]

        first, second, both = matmul(filters.detach().transpose(0, 1).to(y.dtype), y.detach()).unbind(1)
        return filters[2], (first * second.conj()).real.sum(-1), power(both).sum(-1)

    def clean(self, track: int, others: list[int], h: Tensor) -> None:
        bleed = matmul(h.unsqueeze(1).to(self.x.dtype), self._stacked(others))[:, 0]
        self.cleaned[track] = self.x[track] - (bleed if self.unmuted is None else self.unmuted[track] * bleed)

    def _stacked(self, tracks: list[int]) -> Tensor:
        return torch.stack([self.cleaned[k] for k in tracks], 1)


def apply(demixing: Tensor, x: Tensor) -> Tensor:
    """y = W x."""
    return matmul(demixing.to(x.dtype), x.transpose(-3, -2).contiguous()).transpose(-3, -2)


def _in_halves(x: Tensor) -> tuple[Tensor, int]:
    """An order of the frames in which runs of them go to its two halves in turn, and the size of the first half."""
    n_frames = x.shape[-1]
    run = min(RUN, max(1, n_frames // 4))
    order = (torch.arange(n_frames, device=x.device) // run % 2).argsort(stable=True)
    return order, n_frames // (2 * run) * run + min(run, n_frames % (2 * run))


def _interferers(x: Tensor, players: Sequence[int], left_out: Collection[int]) -> list[list[int]]:
    """For each track, those of the other players. Of many, only the ones that are the most coherent with it."""
    others = [[k for k, each in enumerate(players) if each != player and k not in left_out] for player in players]
    if max(map(len, others)) <= MOST_INTERFERERS:
        return others
    by_bin = x.transpose(0, 1).contiguous()
    covariance = matmul(by_bin, by_bin.mH)
    level = covariance.diagonal(dim1=1, dim2=2).real + TINY
    predictable = (power(covariance) / level.unsqueeze(1) / level.sqrt().unsqueeze(2)).sum(0).tolist()
    return [
        sorted(sorted(each, key=lambda k: -row[k])[:MOST_INTERFERERS])
        for each, row in zip(others, predictable, strict=True)
    ]


def _purity(x: Tensor, weights: Tensor, n_items: int) -> Tensor:
    """(tracks, bins): the share of a track that is its own player's."""
    variance = weights.detach().reciprocal().unflatten(1, (n_items, -1))
    own_power = (variance - variance.amin((2, 3), keepdim=True)).sum(-1).flatten(1)  # without the variance's floor
    return _pooled(own_power, n_items) / (_pooled(power(x).sum(-1), n_items) + TINY)


def _shrunk(h: Tensor, shared: Tensor, whole: Tensor, n_items: int) -> Tensor:
    """A filter that is fitted to chance adds more than it removes.

    What the predictions of the two halves share is real. Its part in the whole prediction, less what chance gives, is
    the Wiener gain by which h is shrunk.
    """
    shared, whole = _pooled(torch.stack([shared, whole]), n_items).unsqueeze(-1)
    return ((shared / (whole + TINY) - CHANCE) / (1 - CHANCE)).clamp(0, 1) * h


def _pooled(values: Tensor, n_items: int) -> Tensor:
    """The mean over neighbouring bins of (rows, bins), as a constant."""
    return avg_pool1d(values.detach().unflatten(1, (n_items, -1)), POOLED, 1, POOLED // 2).flatten(1)
