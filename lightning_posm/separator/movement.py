"""Whether a source's direction changes within a recording, judged from a first separation of all of it.

Each point of the spectrogram that a source dominates votes for a direction. Votes are only ever compared within a bin,
and count by their weights. So a player who stops, or plays other notes, abstains, and only one who moves disagrees.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, permutations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import hermitian
from lightning_posm.bss.tensors import TINY, matmul, power

LOAD = 1e-3  # of a bin's power, in its whitening
MOST_STEPS = 160  # If there are more frames, several make up a step.
GUARD = 2  # Votes that are fewer steps apart share their samples.
USUAL_FRAMES = 120  # A longer excerpt is no more certain, as it also holds more that only seems to be a move.
MOST_LIKENESS, LEAST_EVIDENCE = 0.8, 6.0  # A change within these bounds is a move.
# A stem that isn't well separated has scattered votes, which shift with the music, as when a singer comes in.
SCATTERED, LEAST_EVIDENCE_IF_SCATTERED = 0.4, 40.0
SAME_PLACE, WHILE_FRAMES, LEAST_PART = 0.5, 24, 0.05  # the likeness, length and share of the power of a borrowed place


class Votes(NamedTuple):
    """For each source and every two steps of time, (sources, steps, steps), summed over the bins."""

    agreement: Tensor
    weight: Tensor
    step: int  # in frames


class Change(NamedTuple):
    frame: int
    likeness: float  # of a source's directions on either side: 1 if they are the same
    certainty: float
    unity: float  # how far its votes agree within a side

    @property
    def is_a_move(self) -> bool:
        needed = LEAST_EVIDENCE_IF_SCATTERED if self.unity < SCATTERED else LEAST_EVIDENCE
        return self.likeness < MOST_LIKENESS and (1 - self.likeness) * self.certainty > needed


def largest_change(votes: Votes, shortest: int) -> Change | None:
    """The end of the stretch whose votes differ most surely from all others. No part is under `shortest` frames."""
    n_steps, least = votes.weight.shape[-1], math.ceil(shortest / votes.step)
    stop = torch.arange(n_steps + 1, device=votes.weight.device)
    start = stop[:, None]
    allowed = (stop - start >= least) & ((start == 0) | (start >= least)) & (stop <= n_steps - least)
    if not allowed.any():
        return None
    weights = _by_stretch(votes.weight).clamp(min=0)
    inside, across, outside = _by_stretch(votes.agreement) / (weights + 1e-9)
    within = (inside.clamp(min=0) * outside.clamp(min=0)).sqrt()
    certainty = ((within - across) * weights.amin(0).sqrt()).where(allowed, -math.inf).flatten()
    best = int(certainty.argmax())
    unity = float(within.flatten()[best])
    likeness = float(across.flatten()[best]) / max(unity, 0.02)
    length = max(1.0, n_steps * votes.step / USUAL_FRAMES)
    return Change(best % (n_steps + 1) * votes.step, likeness, float(certainty[best]) / length, unity)


def _by_stretch(table: Tensor) -> Tensor:
    """Its sums inside each stretch of steps, across the stretch's edge, and outside: (3, sources, starts, stops)."""
    steps = torch.arange(table.shape[-1], device=table.device)
    sums = pad((table * ((steps[:, None] - steps).abs() >= GUARD)).double().cumsum(-1).cumsum(-2), (1, 0, 1, 0))
    corners, rows = sums.diagonal(dim1=-2, dim2=-1), sums[..., -1]
    inside = corners[:, :, None] + corners[:, None] - 2 * sums
    across = rows[:, None] - rows[:, :, None] - inside
    return torch.stack([inside, across, sums[:, -1:, -1:] - inside - 2 * across])


def _counted(by_source: Iterable[tuple[Tensor, Tensor]]) -> Votes:
    """Add up the votes, given each source's weighted unit vectors and their weights. Both are (..., frames)."""
    tables = []
    for values in chain.from_iterable(by_source):
        step = math.ceil(values.shape[-1] / MOST_STEPS)
        values = values[..., : values.shape[-1] // step * step].flatten(0, -2).unflatten(-1, (-1, step)).sum(-1)
        tables.append(matmul(values.T, values))
    return Votes(torch.stack(tables[::2]), torch.stack(tables[1::2]), step)


def votes_of_a_pair(x: Tensor, stems: Tensor) -> Votes:
    """The votes of two microphones (2, bins, frames) and the stems (sources, bins, frames)."""
    directions, _ = _directions(x)
    heard = power(stems)
    weights = _shares(heard).square().square() * _audible(heard, heard.sum(0))
    return _counted((directions * each, each) for each in weights)


def direction_likeness(x: Tensor, stems: Tensor) -> Tensor:
    """(sources, sources): near 1 for two stems of one player, and mostly negative for players in different places.

    It is the cosine between their mean directions in each bin, averaged over the bins that both have a part in.
    """
    return _likeness(*_directions(x), stems)


def _likeness(directions: Tensor, loudness: Tensor, stems: Tensor) -> Tensor:
    weights = _shares(power(stems)).square().square() * loudness.sqrt()
    means = torch.einsum("nij,kij->nki", weights, directions)
    means = means / (means.norm(dim=1, keepdim=True) + TINY)
    shared = torch.minimum(weights.sum(-1)[:, None], weights.sum(-1))
    return (torch.einsum("nki,mki->nmi", means, means) * shared).sum(-1) / (shared.sum(-1) + TINY)


@torch.no_grad()
def borrowed_places(x: Tensor, stems: Tensor) -> dict[int, int]:
    """The stems that for a while come from the place of a louder one, each with that one.

    The stem of a source that rests can fill up with the notes of another.
    """
    n_parts, found = max(1, round(x.shape[-1] / WHILE_FRAMES)), {}
    for directions, loudness, part in zip(
        *(each.tensor_split(n_parts, -1) for each in (*_directions(x), stems)), strict=True
    ):
        energy = power(part).sum((1, 2))
        likeness = _likeness(directions, loudness, part) * (energy[:, None] < energy)
        for n, k in ((likeness > SAME_PLACE) & (energy > LEAST_PART * energy.sum())[:, None]).nonzero().tolist():
            found[n] = k
    return found


def _directions(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each point of two whitened microphones as a unit vector (3, bins, frames), and its power."""
    first, second = whitened_pair(x)
    cross, own, other = 2 * first * second.conj(), power(first), power(second)
    return torch.stack([cross.real, cross.imag, own - other]) / (own + other + TINY), own + other


def votes_of_tracks(x: Tensor, y: Tensor, players: Sequence[int]) -> Votes:
    """The votes of close microphones x and their cleaned tracks y: each player's phase in the others' tracks."""
    heard = power(y)

    def of_track(track: int) -> tuple[Tensor, Tensor]:
        others = [k for k, player in enumerate(players) if player != players[track]]
        weights = _audible(heard[track], heard[track]) * heard[track] / (heard[track] + 100 * heard[others] + TINY)
        return torch.view_as_real((x[others] * y[track].conj()).sgn()).movedim(-1, 0) * weights, weights

    return _counted(map(of_track, range(len(x))))


def signatures(x: Tensor, stems: Tensor) -> Tensor:
    """Where each of `stems` is for two microphones x, and how loud in each bin: packed x x^H, (sources, 4, bins)."""
    share = _shares(power(stems))
    return torch.einsum("nij,ipj->npi", share.square(), hermitian.pack_outer(x.transpose(0, 1))).double() / x.shape[-1]


def same_order(before: Tensor, after: Tensor, kinds: Sequence[object]) -> list[int]:
    """For each source of the `signatures` before, which of those after it is. Only sources of one kind can swap.

    One that stayed is known by its direction, and one that moved by its spectrum.
    """
    total = hermitian.loaded((before + after).sum(0), LOAD, TINY)
    whitened = hermitian.sandwich(hermitian.pack(hermitian.inverse(total)), before)
    likeness = torch.einsum("npi,kpi->nk", whitened, after).tolist()
    order = list(range(len(kinds)))
    for kind in set(kinds):
        alike = [n for n, each in enumerate(kinds) if each == kind]
        best = max(permutations(alike), key=lambda new: sum(likeness[n][k] for n, k in zip(alike, new, strict=True)))
        for n, k in zip(alike, best, strict=True):
            order[n] = k
    return order


def whitened_pair(x: Tensor) -> tuple[Tensor, Tensor]:
    """Two microphones (2, bins, frames), made uncorrelated and of unit power in each bin."""
    first, second = x
    own = power(first).mean(-1, keepdim=True) + TINY
    left = second - first * ((second * first.conj()).mean(-1, keepdim=True) / own)
    other = power(left).mean(-1, keepdim=True) + LOAD * power(second).mean(-1, keepdim=True) + TINY
    return first * own.rsqrt(), left * other.rsqrt()


def _shares(powers: Tensor) -> Tensor:
    """Each source's share of every point, from powers (sources, bins, frames)."""
    return powers / (powers.sum(0) + TINY)


def _audible(heard: Tensor, total: Tensor) -> Tensor:
    """Each point's weight, from 0 to 1.

    A point that is quiet for its bin is mostly reverberation, and a very quiet bin mostly noise.
    """
    usual = total.mean(-1, keepdim=True)
    return heard / (heard + usual + 1e-3 * usual.mean() + TINY)
