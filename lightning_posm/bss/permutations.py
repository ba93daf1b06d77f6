"""Mending bins whose sources are in the wrong order, by when each source is active (Sawada, Araki and Makino 2011).

A source is loud at much the same times in all bins, whatever its timbre. So each bin takes the order in which the
sources' shares of its power correlate best with their means over all bins.
"""

from itertools import permutations

import torch
from torch import Tensor

from lightning_posm.bss.levels import power

MOST_SOURCES = 5  # since every order is tried
N_STEPS = 12
EMPHASIS = 0.15  # the exponent of a bin's power in its weight


@torch.no_grad()
def aligning_order(stems: Tensor) -> Tensor:
    """For stems (batch, sources, bins, frames): (batch, sources, bins), the stem that belongs in each place."""
    powers = power(stems)
    total = powers.sum(1, keepdim=True)
    shares = powers / (total + 1e-12 * total.mean((2, 3), keepdim=True) + 1e-30)
    shares = shares - shares.mean(-1, keepdim=True)
    weights = (total.sum(-1, keepdim=True) / (total.sum((2, 3), keepdim=True) + 1e-30)) ** EMPHASIS
    activity = shares * weights / (torch.linalg.vector_norm(shares, dim=-1, keepdim=True) + 1e-9)

    places = torch.arange(stems.shape[1], device=stems.device)
    orders = torch.tensor(list(permutations(range(len(places)))), device=stems.device)
    ordered = activity
    for _ in range(N_STEPS):
        correlation = torch.einsum("bnij,bpj->binp", activity, ordered.sum(2))
        order = orders[correlation[:, :, orders, places].sum(-1).argmax(-1)].mT
        ordered = activity.take_along_dim(order.unsqueeze(-1), 1)
    return order


def moved_share(stems: Tensor, order: Tensor) -> Tensor:
    """(batch): the share of the stems' power that `order` puts in another place."""
    powers = power(stems).sum(-1)
    is_moved = order != torch.arange(order.shape[1], device=order.device)[:, None]
    return (powers * is_moved).sum((1, 2)) / (powers.sum((1, 2)) + 1e-30)
