"""A player against `rest`, where that may be one other player or a whole band.

Two microphones can cancel one player, and iterative projection does that best. Against several, it is better to give
each a source of their own, and to add those up afterwards.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_posm.bss import Instrument, Iteration
from lightning_posm.bss.evidence import power
from lightning_posm.networks.names import REST

USUAL = ("vocals", "bass", "drums")
CROWDED = 0.02  # of the quieter stem's power


def unnamed(networks: Sequence[nn.Module | None]) -> tuple[list[Instrument], list[int]]:
    """Networks for the players that a pair's `rest` may hold, and the stem of each source with those at the end."""
    names = [each.name if isinstance(each, Instrument) else None for each in networks]
    if len(names) != 2 or names.count(REST) != 1:
        return [], []
    rest = networks[owner := names.index(REST)]
    assert isinstance(rest, Instrument)
    more = [Instrument(rest.network, name) for name in USUAL if name in rest.network.instruments and name not in names]
    return more, [0, 1] + [owner] * len(more)


def is_crowded(last: Iteration) -> Tensor:
    """For each item of a batch: whether the networks find much in its stems that the filters have failed to cancel."""
    if last.guide is None or last.heard is None:
        return torch.zeros(last.batch_shape, dtype=torch.bool)
    moved, heard = (power(each.detach()).sum((-2, -1)) for each in (last.guide - last.heard, last.heard))
    return moved.mean(-1) > CROWDED * heard.amin(-1)
