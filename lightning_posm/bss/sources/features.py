"""The features that a `JointNetwork` reads: powers, and spatial cues."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import hermitian
from lightning_posm.bss.tensors import matmul, power

NEIGHBOURHOODS = (33, 257)  # bins over which a source's direction is taken to be the same
TINY = 1e-9


class Features(NamedTuple):
    """Powers are (batch, sources, bins, frames), in units of the mixture's mean. What isn't known yet is None."""

    mixture: Tensor
    stem: Tensor | None = None
    rest: Tensor | None = None  # of the mixture without that stem
    beam: Tensor | None = None  # see `Beams`. The stems of demixing matrices are beamformers' outputs already
    expected: Tensor | None = None
    directions: Tensor | None = None  # `directions`, with the neighbourhoods on a first axis

    def of_sources(self, indices: list[int]) -> "Features":
        if len(indices) == self.mixture.shape[-3]:
            return self
        parts = (part if part is None else torch.stack([part[..., n, :, :] for n in indices], -3) for part in self)
        return Features(*parts)  # type: ignore[arg-type]


def of_array(reference: Tensor, stems: Tensor, x: Tensor | None) -> Features:
    """From `stems`, the `reference` microphone, and all microphones `x`, at unit level."""
    stem, rest = power(stems).add_(TINY), power(reference - stems).add_(TINY)
    cues = None if x is None else directions(x, stem / (stem + rest))
    return Features(power(reference).expand_as(stem), stem, rest, directions=cues)


def of_close_tracks(x: Tensor, stems: Tensor, players: Sequence[int]) -> Features:
    """From tracks `x` and their `stems`, at unit level.

    In place of directions: how much louder each point is than in any other player's stem, as it is and for its bin.
    """
    stem = power(stems).add_(TINY)
    ratios = [above_the_others(powers, players) for powers in (stem, stem / stem.mean(-1, keepdim=True))]
    return Features(power(x), stem, power(x - stems).add_(TINY), directions=torch.stack(ratios).log().mul_(0.2).tanh())


def above_the_others(powers: Tensor, players: Sequence[int]) -> Tensor:
    """Positive powers (..., tracks, bins, frames), each divided by the greatest among the other players' tracks."""
    loudest = {own: powers[..., [player != own for player in players], :, :].amax(-3) for own in set(players)}
    return powers / torch.stack([loudest[own] for own in players], -3)


def where_loudest(stems: Tensor, players: Sequence[int]) -> Tensor:
    """Magnitudes that are lowered where another player's is greater: each is loudest in their own microphone."""
    powers = power(stems)
    powers = powers + (TINY * powers.mean() + 1e-30)
    return (powers / (1 + above_the_others(powers, players).reciprocal())).sqrt()


def directions(x: Tensor, share: Tensor) -> Tensor:
    """How much better each point of x (batch, mics, bins, frames) fits one source's direction than the others'.

    A source's direction is the mean of x x^H / |x|^2 over neighbouring bins, weighted by its `share` of each point. The
    spatial models treat bins one by one, so this is what tells of a bin that went to the wrong source.
    """
    n_mics = x.shape[1]
    outer = hermitian.pack_outer(x.transpose(1, 2).contiguous())
    trace = hermitian.trace(outer) + 1e-12
    outer, loudness = outer / trace, (trace / trace.mean(-1, keepdim=True)).sqrt()
    weights = share.square().transpose(1, 2).contiguous() * loudness
    sums = matmul(weights, outer.mT).movedim(1, -1).double()
    cues = []
    for size in NEIGHBOURHOODS:
        running = pad(sums, (size // 2 + 1, size // 2)).cumsum(-1)
        mean = running[..., size:] - running[..., :-size]
        mean = hermitian.loaded(mean / (hermitian.trace(mean) + 1e-12), 0, 1e-5)
        inverse = hermitian.pack(hermitian.inverse(mean)).movedim(-1, 1).to(outer.dtype).contiguous()
        spread = matmul(inverse, outer).clamp(min=1e-3).log().transpose(1, 2)
        likelihood = torch.add(-hermitian.log_determinant(mean).mT.to(outer.dtype), spread, alpha=-n_mics)
        cues.append((likelihood - likelihood.mean(1, keepdim=True)).mul_(0.7).tanh())
    return torch.stack(cues)
