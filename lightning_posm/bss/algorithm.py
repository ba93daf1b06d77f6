"""Algorithm 1 of Hasumi et al. (APSIPA 2021), for any source model and any spatial model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from lightning_posm.bss.gradients import detached
from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Refresh, SourceModel
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel


class Problem(NamedTuple):
    """What stays the same throughout a separation."""

    mixture: Mixture
    n_sources: int
    source_model: SourceModel
    spatial_model: SpatialModel


class State(NamedTuple):
    """What the two models have learned of the mixture so far."""

    sources: Any
    spatial: Any


class Schedule(NamedTuple):
    outer: range  # the numbers of the L outer iterations
    n_inner: int  # L'
    backprop_outer: int | None = None  # gradients go through only so many of the last outer iterations


# Runs the first inner iterations of an outer one in a quicker way, and returns the state and how many it has run.
Shortcut = Callable[[State], tuple[State, int]]


def algorithm_1(
    problem: Problem, state: State, schedule: Schedule, shortcut: Shortcut | None = None
) -> Iterator[State]:
    """Yields the state after every inner iteration, or with a `shortcut` only after the last of each outer one."""
    for outer in schedule.outer:  # L times
        if schedule.backprop_outer and 0 < outer <= schedule.outer.stop - schedule.backprop_outer:
            state = detached(state)
        state = outer_update(problem, state, outer, is_last=outer == schedule.outer[-1])
        state, n_done = shortcut(state) if shortcut else (state, 0)
        for _ in range(n_done, schedule.n_inner):  # L' times
            state = inner_update(problem, state)
            if not shortcut:
                yield state
        if shortcut:
            yield state


def inner_update(problem: Problem, state: State) -> State:
    """Update the source model, then the spatial model. In the paper, that is T and V, then W."""
    mixture, _, source_model, spatial_model = problem
    statistics = spatial_model.statistics(mixture, state.spatial)
    sources = source_model.update(state.sources, statistics)
    spatial = spatial_model.update(mixture, state.spatial, source_model.weights(sources, statistics))
    return State(sources, spatial)


def outer_update(problem: Problem, state: State, number: int, is_last: bool) -> State:
    """Refresh the source model from the present stems. In the paper, that is R_dnn from the networks."""
    mixture, n_sources, source_model, spatial_model = problem

    def network_input() -> NetworkInput:
        if number == 0 and mixture.first_stems is not None:
            return NetworkInput(mixture.first_stems, mixture.spectrogram)
        if number == 0:
            return spatial_model.first_network_input(mixture, n_sources)
        precision = source_model.precision(state.sources) if source_model.is_active(state.sources) else None
        return spatial_model.network_input(mixture, state.spatial, precision)  # type: ignore[arg-type]

    spatial, gain = spatial_model.normalise(mixture, state.spatial)
    sources = state.sources if gain is None else source_model.rescale(state.sources, gain)
    refresh = Refresh(number, is_last, mixture, network_input, spatial_model.statistics(mixture, spatial))
    return State(source_model.refresh(sources, refresh), spatial)
