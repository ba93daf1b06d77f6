"""`alpha="auto"`: how far to trust the networks, decided from the recording with no reference.

The networks lead first. Two players who share a network can end with their order swapped in some bins: that is mended,
and the networks go on from there. Where a timbre has misled them, they still find much in the wrong stems at the end.
The mixture is then separated again with the NMF leading. A later result is taken if ILRMA's cost is clearly lower, or
if the networks themselves find far less in its wrong stems.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss import permutations
from lightning_posm.bss.iteration import Iteration
from lightning_posm.bss.levels import power
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.sources import nmf

NMF_LEADING: dict[str, Any] = {"alpha": 0.99, "beta": None, "nmf_warmup": 0, "n_outer": 5, "n_inner": 20, "n_bases": 10}
GOING_ON: dict[str, Any] = {"n_outer": 3, "nmf_warmup": 2}  # two network updates, since this starts at number 1
STARTING_AGAIN: dict[str, Any] = {"n_outer": 5}  # for filters that depend on r, and so give no stems to go on from
MISPLACED = 0.02  # the share of the stems' power from which their order is mended
MENDING_MARGIN = 0.02  # as `MARGIN`. Both results have the same source models, so less will do
DOUBT = 0.08  # the `leakage` from which a second separation is tried
N_BASES, FITTING_STEPS = 8, 16  # of the NMF that judges a result
MARGIN = 0.04  # of the cost for each source, bin and frame
FAR_LESS = 1 / 3  # the second result is also taken if its `leakage` is under this share of the first's


def with_mended_order(first: Iteration, go_on: Callable[[Iteration], Iteration]) -> Iteration:
    """For each item of the batch, `first` or what the networks make of it with its bins' sources aligned.

    ILRMA's cost can judge only fixed filters. For others, the networks must find less in the wrong stems than before.
    """
    mixture, n_sources, _, spatial_model = first.problem
    if n_sources > permutations.MOST_SOURCES:
        return first
    with torch.no_grad():
        stems = first.stems().reshape(len(mixture.white), n_sources, *mixture.spectrogram.shape[-2:])
    order = permutations.aligning_order(stems)
    is_misplaced = permutations.moved_share(stems, order) > MISPLACED
    if not is_misplaced.any() or (mended := spatial_model.reordered(first.state.spatial, order)) is None:
        return first
    second = go_on(replace(first, state=first.state._replace(spatial=mended)))
    if spatial_model.time_invariant:
        is_better = ilrma_cost(first) - ilrma_cost(second) > MENDING_MARGIN
    else:
        is_better = leakage(second) < leakage(first)
    return replace(first, state=_merged(is_misplaced & is_better, second.state, first.state))


def with_chosen_alpha(first: Iteration, with_nmf_leading: Callable[[], Iteration]) -> Iteration:
    """For each item of the batch, the networks' result `first` or the other one.

    With more sources than microphones it is always the first, since no blind model can lead there.
    """
    _, _, n_mics, n_frames = first.problem.mixture.white.shape
    if first.problem.n_sources > n_mics or not ((doubt := leakage(first)) > DOUBT).any():
        return first
    second = with_nmf_leading()
    margin = MARGIN + (n_mics - 1) / n_frames  # many microphones and few frames let ILRMA overfit
    is_better = (ilrma_cost(first) - ilrma_cost(second) > margin) | (leakage(second) < FAR_LESS * doubt)
    nmf_leads = (doubt > DOUBT) & is_better
    return replace(first, state=_merged(nmf_leads, second.state, first.state), nmf_leads=nmf_leads)


@torch.no_grad()
def leakage(iteration: Iteration) -> Tensor:
    """(batch): the power that the networks would move between the stems, over that of the quietest stem."""
    output, white = iteration.network_output(), iteration.problem.mixture.white
    if output is None or output.stems is None:
        return white.real.new_zeros(len(white))
    filtered = (
        output.estimate.filter(output.stems, Settings.wiener_leak) if output.filtered is None else output.filtered
    )
    moved, own = (power(each).sum((-2, -1)) for each in (filtered - output.stems, output.stems))
    return moved.mean(-1) / own.amin(-1)


@torch.no_grad()
def ilrma_cost(iteration: Iteration) -> Tensor:
    """(batch): the mean cost of its spatial model, with an NMF alone that is fitted afresh to the sources."""
    mixture, _, source_model, spatial_model = iteration.problem
    sources, spatial = iteration.state
    observed = spatial_model.source_power(mixture, spatial, source_model.precision(sources)).contiguous()
    basis, activation = nmf.start(observed.shape, N_BASES, 0, observed, None, None)
    factors = nmf.build(basis * observed.mean(-1).unsqueeze(-2), activation, None)
    for _ in range(FITTING_STEPS):
        factors = nmf.update_activation(factors, observed, None, exponent=1.0)
        factors = nmf.update_basis(factors, observed, None, exponent=1.0)
    return spatial_model.cost(mixture, spatial, factors.precision) / observed[0].numel()


def _merged(choice: Tensor, chosen: Any, other: Any) -> Any:
    """Of two states, the first for the items of `choice`. The one with fewer bases is filled up with zeros."""
    if choice.all() or not choice.any():
        return chosen if choice.all() else other
    if isinstance(chosen, Tensor) and isinstance(other, Tensor) and chosen.ndim >= 4:
        size = max(chosen.shape[2], other.shape[2])
        chosen, other = (pad(each, (0, 0) * (each.ndim - 3) + (0, size - each.shape[2])) for each in (chosen, other))
        return chosen.where(choice.reshape(-1, *[1] * (chosen.ndim - 1)), other)
    if isinstance(chosen, tuple) and isinstance(other, tuple):
        parts = [_merged(choice, *pair) for pair in zip(chosen, other, strict=True)]
        return type(chosen)(*parts) if hasattr(chosen, "_fields") else tuple(parts)
    return other
