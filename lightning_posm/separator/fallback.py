"""Telling from a recording that demixing matrices aren't enough for it.

A demixing matrix cancels one point for each spare microphone, and iterative projection does that best. It fails on a
wide source, and on a `rest` that is a whole band. The networks then find much that is left in the wrong stem.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_posm.bss import Instrument, Iteration
from lightning_posm.bss.levels import power
from lightning_posm.names import REST

USUAL = ("vocals", "bass", "drums")
LEAKAGE_OF_A_BAND = 0.02  # from which `rest` is taken to be several players
LEAKAGE_OF_A_WIDE_SOURCE = 0.03  # from which the full-rank model takes over


def leakage(last: Iteration) -> Tensor:
    """For each item of a batch: the power that the networks move between its stems, over that of the quietest stem."""
    output = last.network_output()
    if output is None or output.filtered is None or output.stems is None:
        return torch.zeros(last.batch_shape)
    moved, own = (power(each.detach()).sum((-2, -1)) for each in (output.filtered - output.stems, output.stems))
    return moved.mean(-1) / own.amin(-1)


def players_in_rest(networks: Sequence[nn.Module | None]) -> tuple[list[Instrument], list[int]]:
    """Networks for the players that a pair's `rest` may hold, and the stem of each source with those at the end."""
    names = [each.name if isinstance(each, Instrument) else None for each in networks]
    if len(names) != 2 or names.count(REST) != 1:
        return [], []
    rest = networks[owner := names.index(REST)]
    assert isinstance(rest, Instrument)
    more = [Instrument(rest.network, name) for name in USUAL if name in rest.network.instruments and name not in names]
    return more, [0, 1] + [owner] * len(more)
