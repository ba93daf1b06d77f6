"""What a DNN_n may be beyond a function of one magnitude: the features that it may read, and what it returns."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.bss import hermitian
from lightning_posm.bss.tensors import level, matmul, power
from lightning_posm.errors import InputError, require

NEIGHBOURHOODS = (33, 257)  # A source's direction is taken to be the same over so many bins.
TINY = 1e-9
SMALLEST_SHARE = 1e-7  # of the loudest source's variance, in the Wiener filter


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
    """The features of `stems`, the `reference` microphone, and all microphones `x`, at unit level."""
    stem, rest = power(stems).add_(TINY), power(reference - stems).add_(TINY)
    cues = None if x is None else directions(x, stem / (stem + rest))
    return Features(power(reference).expand_as(stem), stem, rest, directions=cues)


def of_close_tracks(x: Tensor, stems: Tensor, players: Sequence[int]) -> Features:
    """The features of tracks `x` and their `stems`, at unit level.

    In place of directions: how much louder each point is than in any other player's stem, as it is and for its bin.
    """
    stem = power(stems).add_(TINY)
    ratios = [above_the_others(powers, players) for powers in (stem, stem / stem.mean(-1, keepdim=True))]
    return Features(power(x), stem, power(x - stems).add_(TINY), directions=torch.stack(ratios).log().mul_(0.2).tanh())


def above_the_others(powers: Tensor, players: Sequence[int]) -> Tensor:
    """Positive powers (..., tracks, bins, frames), each divided by the greatest among the other players' tracks."""
    tracks = list(zip(players, powers.unbind(-3), strict=True))
    loudest = {own: torch.stack([each for player, each in tracks if player != own]).amax(0) for own in set(players)}
    return powers / torch.stack([loudest[own] for own in players], -3)


def where_loudest(stems: Tensor, players: Sequence[int]) -> Tensor:
    """Magnitudes that are lowered where another player's is greater: each is loudest in their own microphone."""
    powers = power(stems)
    powers = powers + (TINY * powers.mean((-3, -2, -1), keepdim=True) + 1e-30)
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


class Estimate(NamedTuple):
    """What the networks say of the sources: (batch, sources, bins, frames)."""

    deviation: Tensor  # sigma
    kept: Tensor | None = None  # the share of each stem that is its own source's, from a `JointNetwork`

    def filter(self, stems: Tensor, leak: float) -> Tensor:
        """Give back what leaked between `stems`, and keep their sum."""
        if self.kept is None:
            return wiener_filter(stems, self.deviation, leak)
        return redistribute(stems, self.deviation, self.kept)


def wiener_filter(stems: Tensor, deviation: Tensor, leak: float) -> Tensor:
    """Give back what leaked between stems. All are (..., sources, bins, frames), and the sum is kept.

    Stem m is taken to hold its own source with variance r_m = sigma_m^2, and each other with leak * r_n. Source n gets
    its Wiener share of every stem.
    """
    variance = _relative_variance(deviation)
    own = (1 - leak) * variance
    ratio = stems / (own + leak * variance.sum(-3, keepdim=True))
    return own * ratio + (leak * variance) * ratio.sum(-3, keepdim=True)


def redistribute(stems: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
    """Each stem keeps a share of itself. The other sources divide the remainder by their variances."""
    removed = stems * (1 - kept)
    if stems.shape[-3] == 2:
        return stems - removed + removed.flip(-3)
    variance = _relative_variance(deviation) + 1e-4  # or the others' sum could round to nothing
    per_variance = removed / (variance.sum(-3, keepdim=True) - variance)
    return stems - removed + variance * (per_variance.sum(-3, keepdim=True) - per_variance)


def _relative_variance(deviation: Tensor) -> Tensor:
    return (deviation / (deviation.detach().amax(-3, keepdim=True) + 1e-30)).square() + SMALLEST_SHARE


class ContextNetwork(nn.Module):
    """Base of networks that can also use the rest of the mixture, with `PoSMIDLMA(..., context=True)`."""

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        """Standard deviations from |Y_n| and, if known, |x_ref - Y_n|. All are (..., bins, frames)."""
        raise NotImplementedError


class PhaseNetwork(nn.Module):
    """Base of networks that are given the complex stem, not only its magnitude."""

    def forward(self, stem: Tensor) -> Tensor:
        """Standard deviations from Y_n. Both are (batch, bins, frames)."""
        raise NotImplementedError


class JointNetwork(nn.Module):
    """Base of networks that are told which of their `instruments` play, and model them all in one call."""

    def __init__(self, instruments: Sequence[str]) -> None:
        super().__init__()
        require(all(isinstance(name, str) for name in instruments), "instruments must be a list of names.")
        self.instruments = list(instruments)

    def forward(self, given: Features, sources: Sequence[str]) -> Estimate:
        """Deviations are in the units of the features."""
        raise NotImplementedError

    def add_instruments(self, names: Sequence[str]) -> dict[str, Any]:
        """Add names, with parameters that no other name uses. Returns the constructor's arguments that change."""
        raise InputError(f"{type(self).__name__} can't add {', '.join(names)}. Train a new one with all the sources.")

    def added_parameters(self, name: str) -> list[nn.Parameter]:
        """Those that `add_instruments` has made for `name`, if any."""
        return []


class Instrument(ContextNetwork):
    """A `JointNetwork` as DNN_n of one source. Called by itself, it finds that source in a magnitude spectrogram."""

    def __init__(self, network: JointNetwork, name: str) -> None:
        super().__init__()
        require(name in network.instruments, f"The network has no part for {name!r:.110}. Train one that has.")
        self.network, self.name = network, name

    def forward(self, magnitude: Tensor, rest: Tensor | None = None) -> Tensor:
        alone = magnitude.reshape(-1, 1, *magnitude.shape[-2:])
        unit = level(alone)
        return (self.network(Features((alone / unit).square()), [self.name]).deviation * unit).reshape(magnitude.shape)


def distinct(networks: Iterable[nn.Module]) -> list[nn.Module]:
    """The modules that do the work, each once."""
    return list(dict.fromkeys(each.network if isinstance(each, Instrument) else each for each in networks))
