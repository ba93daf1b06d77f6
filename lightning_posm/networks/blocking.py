"""Blocking filters: what two microphones hear with one source cancelled, as in a generalised sidelobe canceller.

A player who stays in place can be cancelled however many others play, if the window is long enough to hold the room.
What is left tells how loud all others are, without relying on their timbres or on their being points.
"""

from functools import reduce
from itertools import starmap

import torch
from torch import Tensor

from lightning_posm.bss import STFT
from lightning_posm.bss.levels import power

LONG_TRANSFORM = STFT(16384, 8192, "sine")  # at 44.1 kHz
LOAD = 1e-5  # of the mixture's power in a bin
RUN_FRAMES = 16  # that are summed at a time, which stay in the processor's cache
TINY = 1e-30


def blocked(pair: Tensor, stems: Tensor) -> Tensor:
    """(sources, frames, bins): `pair` (2, frames, bins) without each source, whose `stems` are roughly known."""
    runs = zip(pair.detach().split(RUN_FRAMES, 1), stems.detach().split(RUN_FRAMES, 1), strict=True)
    own, others = reduce(torch.add, starmap(_covariances, runs))
    load = LOAD * (own + others)[:, :2].sum(1, keepdim=True) + TINY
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
    share = powers / (powers.sum(0) + TINY)

    def weighted(weights: Tensor) -> Tensor:
        return torch.stack([(weights * each).sum(1) for each in products], 1).double()

    own = weighted(share.square())
    return torch.stack([own, own.flip(0) if len(own) == 2 else weighted((1 - share).square())])
