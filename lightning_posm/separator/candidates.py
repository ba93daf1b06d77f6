"""Second attempts at a separation that may have gone wrong: one list of candidates, and one judge.

A candidate looks at the best attempt so far. If it has a reason to, it separates the excerpt again in its own way.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss import Settings
from lightning_posm.bss.settings import AUTO
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.tensors import power
from lightning_posm.separator.filters.plan import Attempt, Plan

NMF_LEADING: dict[str, Any] = {"alpha": 0.99, "beta": None, "nmf_warmup": 0, "n_outer": 5, "n_inner": 20, "n_bases": 10}
UPDATES_IN_ORDER = {True: {"n_outer": 2, "nmf_warmup": 1}, False: {"n_outer": 5}}  # by whether the filters are fixed
MOST_ALIGNED, ALIGNING_STEPS = 5, 12  # Every order of the sources is tried, so more than five aren't aligned.
EMPHASIS = 0.15  # the exponent of a bin's power in its weight, when the bins are aligned
N_BASES, FITTING_STEPS = 8, 16  # of the judge's NMF
MARGIN = 0.02  # The cost for each source, bin and frame must fall by this much.


class Trial(NamedTuple):
    """A second attempt that was made, why, and whether the judge took it."""

    name: str
    reason: str
    is_taken: bool


class Result(NamedTuple):
    """An attempt, with the plan for the stages that follow it."""

    plan: Plan
    attempt: Attempt


# From the best result so far to another and the reason for it, or to None if there is no reason to try.
Candidate = Callable[[Result], tuple[Result, str] | None]


def best_of(first: Result) -> tuple[Result, list[Trial]]:
    """Try each candidate in turn, and keep what the judge prefers."""
    best, trials = first, []
    for name, candidate in CANDIDATES.items():
        if tried := candidate(best):
            other, reason = tried
            trials.append(Trial(name, reason, is_better(other, best)))
            best = other if trials[-1].is_taken else best
    return best, trials


def is_better(new: Result, old: Result) -> bool:
    """The judge, which needs no reference.

    ILRMA's cost knows nothing of the networks, so it can overrule them, but it compares only demixing matrices for the
    same sources. Other results are judged by how much the networks still find in the wrong stems.
    """
    if new.plan.owners != old.plan.owners or not new.plan.core.spatial_model.time_invariant:
        return leakage(new) < leakage(old)
    n_mics, _, n_frames = new.attempt.x.shape
    overfitting = (n_mics - 1) / n_frames  # what ILRMA gains by chance on many microphones and few frames
    return _ilrma_cost(old.attempt) - _ilrma_cost(new.attempt) > MARGIN + overfitting


@torch.no_grad()
def leakage(result: Result) -> float:
    """The power that the networks would move between the stems, over that of the quietest stem."""
    _, last, item = result.attempt
    output = last.network_output()
    if output is None or output.stems is None:
        return 0.0
    filtered = output.filtered
    if filtered is None:
        filtered = output.estimate.filter(output.stems, Settings.wiener_leak)
    moved, own = (result.plan.as_stems(each[item, None]) for each in (filtered - output.stems, output.stems))
    return float(power(moved).sum((-2, -1)).mean() / power(own).sum((-2, -1)).min())


@torch.no_grad()
def _ilrma_cost(attempt: Attempt) -> float:
    """The mean cost of its spatial model, with an NMF alone that is fitted afresh to the sources."""
    (mixture, _, source_model, spatial_model), (sources, spatial) = attempt.last.problem, attempt.last.state
    observed = spatial_model.source_power(mixture, spatial, source_model.precision(sources)).contiguous()
    factors = nmf.approximation(observed, N_BASES, FITTING_STEPS, exponent=1.0)
    return float(spatial_model.cost(mixture, spatial, factors.precision)[attempt.item]) / observed[0].numel()


def _with_bins_in_order(best: Result) -> tuple[Result, str] | None:
    """Two players who share a network can end with their order swapped in some bins."""
    plan, (excerpt, last, item) = best
    core, model = plan.core, plan.core.spatial_model
    networks = [network for network in core.networks if network is not None]
    if not _is_auto(plan) or len(set(networks)) == len(networks) or len(core.networks) > MOST_ALIGNED:
        return None
    stems = last.stems()[item, None]
    order = align_permutations(stems.detach())
    share, start = float(moved_share(stems.detach(), order)), last.spatial_fit().of_item(item)
    if share <= plan.tuning.misplaced_share or (state := model.reordered(start.state, order)) is None:
        return None
    ordered = stems.take_along_dim(order[..., None], 1) if model.time_invariant else None
    again = core.with_fixed_alpha(**UPDATES_IN_ORDER[model.time_invariant])
    last = again.fit(best.attempt.x[None], start=start._replace(state=state), stems=ordered)
    return Result(plan, Attempt(excerpt, last)), f"{share:.0%} of the power seemed to be in the wrong player's stem"


def _with_nmf_leading(best: Result) -> tuple[Result, str] | None:
    """An unfamiliar timbre misleads the networks. With more sources than microphones, no blind model can lead."""
    plan, attempt = best
    if not _is_auto(plan) or len(plan.kinds) > len(plan.main) or plan.owners:
        return None
    if (found := leakage(best)) <= plan.tuning.doubtful_leakage:
        return None
    core = plan.core.replace(**NMF_LEADING)
    return Result(replace(plan, core=core), Attempt(attempt.excerpt, core.fit(attempt.x[None]))), _of_leakage(found)


def _with_the_fallback(best: Result) -> tuple[Result, str] | None:
    """A demixing matrix cancels one point for each spare microphone, so it fails on a band or a wide source."""
    plan = best.plan.fallback
    if plan is None or (found := leakage(best)) <= best.plan.tolerance:
        return None
    return Result(plan, plan.attempts([best.attempt.excerpt])[0]), _of_leakage(found)


CANDIDATES: dict[str, Candidate] = {
    "the bins put in order": _with_bins_in_order,
    "the NMF leading": _with_nmf_leading,
    "stems that are more than one point": _with_the_fallback,
}


def _is_auto(plan: Plan) -> bool:
    return plan.core.settings.alpha == AUTO and plan.core.given_source_model is None


def _of_leakage(found: float) -> str:
    return f"the networks would have moved {found:.0%} of the quietest stem's power"


@torch.no_grad()
def align_permutations(stems: Tensor) -> Tensor:
    """For stems (batch, sources, bins, frames): (batch, sources, bins), the stem that belongs in each place.

    A source is loud at much the same times in all bins, whatever its timbre (Sawada, Araki and Makino 2011). So each
    bin takes the order in which the sources' shares of its power correlate best with their means over all bins.
    """
    powers = power(stems)
    total = powers.sum(1, keepdim=True)
    shares = powers / (total + 1e-12 * total.mean((2, 3), keepdim=True) + 1e-30)
    shares = shares - shares.mean(-1, keepdim=True)
    weights = (total.sum(-1, keepdim=True) / (total.sum((2, 3), keepdim=True) + 1e-30)) ** EMPHASIS
    activity = shares * weights / (torch.linalg.vector_norm(shares, dim=-1, keepdim=True) + 1e-9)

    places = torch.arange(stems.shape[1], device=stems.device)
    orders = torch.tensor(list(permutations(range(len(places)))), device=stems.device)
    ordered = activity
    for _ in range(ALIGNING_STEPS):
        correlation = torch.einsum("bnij,bpj->binp", activity, ordered.sum(2))
        order = orders[correlation[:, :, orders, places].sum(-1).argmax(-1)].mT
        ordered = activity.take_along_dim(order.unsqueeze(-1), 1)
    return order


def moved_share(stems: Tensor, order: Tensor) -> Tensor:
    """(batch): the share of the stems' power that `order` puts in another place."""
    powers = power(stems).sum(-1)
    is_moved = order != torch.arange(order.shape[1], device=order.device)[:, None]
    return (powers * is_moved).sum((1, 2)) / (powers.sum((1, 2)) + 1e-30)
