"""How much of the full-band network's change to an array's stems is applied.

The spatial model is nearly right for a player who is one point. On songs that the network hasn't heard, its masks then
add more error than they remove, but a small share of them still helps, since their errors are independent of the
filter's. A drum kit is several sources, so a large change to its stem is taken whole. The constants were chosen on the
validation clips.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_posm.bss.levels import power

LEAST_SHARE = 0.2  # of every change
LARGE_CHANGE = 0.006  # to the kit, as a share of all stems' power. At that size, a quarter of the rest is applied too


def moderated(stems: Tensor, refined: Tensor, is_kit: Sequence[bool], reference: int = 0) -> Tensor:
    """Spectra (mics, sources, frames, bins) between `stems` and `refined`, with the same sum over the sources."""
    change = refined - stems
    result = stems.add(change, alpha=LEAST_SHARE)
    if not any(is_kit):
        return result
    kit = torch.tensor(is_kit, device=stems.device)[:, None, None]
    moved = power(change[reference])
    size = (moved * kit).sum() / (power(stems[reference]).sum() + 1e-30)
    share = (1 - LEAST_SHARE) * (size / (size + LARGE_CHANGE)).square()

    # What the kit gains, the others lose, each in proportion to its own change.
    weights = (moved + 1e-6 * moved.mean() + 1e-20) * ~kit
    weights = weights / (weights.sum(0) + 1e-30)
    of_kit = change * kit
    return result + share * (of_kit - weights * of_kit.sum(1, keepdim=True))
