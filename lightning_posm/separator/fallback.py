"""Telling from a recording that demixing matrices aren't enough for it.

A demixing matrix cancels one point for each spare microphone, and iterative projection does that best. It fails on a
wide source, and on a `rest` that is a whole band. The networks then find much that is left in the wrong stem.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_posm.bss import Instrument, Iteration, trust
from lightning_posm.names import REST

USUAL = ("vocals", "bass", "drums")
LEAKAGE_OF_A_BAND = 0.02  # from which `rest` is taken to be several players
LEAKAGE_OF_A_WIDE_SOURCE = 0.5  # from which the full-rank model takes over


def leakage(last: Iteration) -> Tensor:
    """`trust.leakage` for each item of a batch. It is 0 without `wiener_refit`, so such a model never falls back."""
    output = last.network_output()
    return torch.zeros(last.batch_shape) if output is None or output.filtered is None else trust.leakage(last)


def players_in_rest(networks: Sequence[nn.Module | None]) -> tuple[list[Instrument], list[int]]:
    """Networks for the players that a pair's `rest` may hold, and the stem of each source with those at the end."""
    names = [each.name if isinstance(each, Instrument) else None for each in networks]
    if len(names) != 2 or names.count(REST) != 1:
        return [], []
    rest = networks[owner := names.index(REST)]
    assert isinstance(rest, Instrument)
    more = [Instrument(rest.network, name) for name in USUAL if name in rest.network.instruments and name not in names]
    return more, [0, 1] + [owner] * len(more)
