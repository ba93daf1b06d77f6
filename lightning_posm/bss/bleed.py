"""The spatial model of close microphones: each track is its own player, plus what it hears of the other tracks'.

    x_m = y_m + sum_k h_mk y_k,   over the tracks k of other players

h_m is the least-squares fit with weights 1 / r_m. That is one step of iterative projection followed by projection back
to microphone m, so W starts at the identity and needs no inverse. Spectrograms are (tracks, bins, frames), with every
track at the same level, and matrices are (bins, tracks, tracks).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from lightning_posm.bss import nmf, source_model
from lightning_posm.bss.evidence import power
from lightning_posm.bss.joint import HeardClosely
from lightning_posm.bss.precision import matmul

SWEEPS = 2  # over the tracks, for each update of the source models
NMF_STEPS, N_BASES = 8, 10
FLOOR = 1e-3  # of a track's mean power, added to r
LOAD = 1e-5  # of the mean of a covariance's diagonal
LOOP_PENALTY = 3.0  # for each frame, on |h_mk h_km|^2
RUN = 6  # frames, of which runs go in turn to the two halves of the data
POOLED = 17  # bins, over which the halves, and the tracks' purities, are compared
CHANCE = 0.2  # the halves of a filter for no bleed agree about this far
BLIND_ALPHA = 0.9  # the NMF's weight, where no network models a track
TINY = 1e-20


class Update(NamedTuple):
    estimate: source_model.Estimate  # what the networks made of the tracks `before`
    before: Tensor
    demixing: Tensor
    after: Tensor


def iterate(x: Tensor, players: Sequence[int], networks: Sequence[nn.Module | None]) -> Iterator[Update]:
    """Network updates without end, each followed by a `refit`. Gradients stop at the update before.

    Args:
        players: A number for each track. Tracks with the same one aren't cleaned of each other.
        networks: One for each track, or None for NMF.
    """
    y, demixing = x, None
    alphas = [BLIND_ALPHA if network is None else 0.0 for network in networks]
    while True:
        estimate = HeardClosely(y[None], x[None], players).estimate(networks, context=True)
        demixing = refit(x, players, estimate.deviation[0], alphas, demixing)
        yield (update := Update(estimate, y, demixing, apply(demixing, x)))
        y, demixing = update.after.detach(), demixing.detach()


def refit(
    x: Tensor, players: Sequence[int], deviation: Tensor, alphas: Sequence[float], demixing: Tensor | None = None
) -> Tensor:
    """W for the product of `deviation` and an NMF, which has a weight for each track. It goes on from `demixing`.

    A bin that holds nothing but bleed could cancel the player that it came from. So from the identity, a bin is at
    first cleaned only of the tracks that are purer there.
    """
    by_bin, eye = x.transpose(0, 1), torch.eye(len(x), dtype=torch.complex128, device=x.device)
    weights, frames = _precision(x, deviation, alphas), torch.arange(x.shape[-1], device=x.device)
    in_first = frames // min(RUN, max(1, len(frames) // 4)) % 2 == 0
    parts = [(by_bin[..., half].contiguous(), weights[..., half]) for half in (in_first, ~in_first)]
    plain = _covariance(by_bin.detach().contiguous(), weights.new_ones(1, 1))
    purity = _pooled(deviation.square().sum(-1)) / (_pooled(power(x).sum(-1)) + TINY)
    halves = [torch.stack([_covariance(part, own[track]) for part, own in parts]) for track in range(len(x))]
    rows = list((eye.expand(len(by_bin), -1, -1) if demixing is None else demixing).unbind(1))
    for sweep in range(SWEEPS + (demixing is None)):
        for track, player in enumerate(players):
            others = [k for k, each in enumerate(players) if each != player]
            W = torch.stack([rows[k] for k in others], 1)
            if demixing is None and sweep == 0:
                W = W * (purity[others] > purity[track]).T.unsqueeze(-1)
            rows[track] = eye[track] - _bleed_filter(track, W, halves[track], plain, len(frames))
    return torch.stack(rows, 1)


def apply(demixing: Tensor, x: Tensor) -> Tensor:
    """y = W x."""
    return matmul(demixing.to(x.dtype), x.transpose(0, 1).contiguous()).transpose(0, 1)


def _precision(x: Tensor, deviation: Tensor, alphas: Sequence[float]) -> Tensor:
    """1 / r. The NMF is fitted to `deviation`, and smooths it: fitted to the track, it would learn the bleed too."""
    variance, alpha = deviation.square(), deviation.new_tensor(alphas)[:, None, None]
    variance = variance + FLOOR * (variance.mean((1, 2), keepdim=True) + FLOOR * power(x).mean()) + TINY
    if not any(alphas):
        return variance.reciprocal()
    unit = variance.mean(-1, keepdim=True)[None]
    model, target = nmf.build(*nmf.start(x.shape, N_BASES, 0, unit, None, None), None), variance / unit
    for _ in range(NMF_STEPS):
        model = nmf.update_activation(nmf.update_basis(model, target, None), target, None)
    return source_model.product_precision((alpha * model.precision / unit)[0], (1 - alpha) / variance)


def _covariance(by_bin: Tensor, weights: Tensor) -> Tensor:
    """sum_j x x^H / r."""
    return matmul(by_bin * weights.unsqueeze(1), by_bin.mH).to(torch.complex128)


def _bleed_filter(track: int, W: Tensor, halves: Tensor, plain: Tensor, n_frames: int) -> Tensor:
    """h_m W for the other players' rows W, shrunk as far as the `halves` of the weighted covariance disagree on it.

    A filter that is fitted to chance adds more than it removes. What the halves' predictions of the bleed share is
    real, so its part in the whole prediction, less what chance gives, is the Wiener gain.

    What is left of this track's player in another track could cancel that player. But each of two players is louder in
    their own microphone, so h_mk h_km is small at any levels, and a ridge keeps it so.
    """
    products = torch.cat([halves, halves.sum(0, keepdim=True)]) @ W.mH
    gram = W @ products
    load = LOAD * gram.diagonal(dim1=-2, dim2=-1).real.mean(-1) + TINY
    loop = LOOP_PENALTY * n_frames / 2 * power(W[..., track].detach())
    gram = gram + torch.diag_embed(load[..., None] + torch.stack([loop, loop, 2 * loop]))
    first, second, both = torch.linalg.solve_ex(gram, products[:, :, track, None], left=False).result @ W

    shared, whole = (
        _pooled((one @ plain @ other.mH).real.reshape(1, -1)).T for one, other in ((first, second), (both, both))
    )
    return ((shared / (whole + TINY) - CHANCE) / (1 - CHANCE)).clamp(0, 1) * both[:, 0]


def _pooled(values: Tensor) -> Tensor:
    """The mean over neighbouring bins of (rows, bins), as a constant."""
    return avg_pool1d(values.detach(), POOLED, 1, POOLED // 2)
