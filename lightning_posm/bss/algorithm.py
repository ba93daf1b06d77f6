"""Algorithm 1 of Hasumi et al. (APSIPA 2021), for any source model and any spatial model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import NetworkOutput, Refresh, SourceModel, gaussian_cost
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.tensors import detached, map_tensors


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
    n_outer: int  # L
    n_inner: int  # L'
    backprop_outer: int | None = None  # gradients go through only so many of the last outer iterations


# Runs the first inner iterations of an outer one in a quicker way, and returns the state and how many it has run.
Shortcut = Callable[[State], tuple[State, int]]


def algorithm_1(
    problem: Problem, state: State, schedule: Schedule, shortcut: Shortcut | None = None
) -> Iterator[State]:
    """Yields the state after every inner iteration, or with a `shortcut` only after the last of each outer one."""
    first_with_gradient = schedule.n_outer - (schedule.backprop_outer or schedule.n_outer)
    for outer in range(schedule.n_outer):  # L times
        if 0 < outer <= first_with_gradient:
            state = detached(state)
        state = outer_update(problem, state, outer, is_last=outer == schedule.n_outer - 1)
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


class SpatialFit(NamedTuple):
    """All that other audio of the same microphones needs to start from a fit. It holds nothing of full size."""

    state: Any
    colouring: Tensor  # of the mixture that was fitted

    def of_item(self, item: int) -> "SpatialFit":
        """The fit of one item of the batch."""
        return map_tensors(lambda each: each[item, None], self)


@dataclass(frozen=True)
class Iteration:
    """The separation after one inner iteration. Nothing is computed until it is asked for."""

    problem: Problem
    state: State
    batch_shape: torch.Size

    def stems(self, mic: int | None = None) -> Tensor:
        """(..., sources, bins, frames) as `mic` heard them, before any post-filter."""
        mixture, _, _, spatial_model = self.problem
        mic = mixture.ref_mic if mic is None else mic
        return self._unflatten(spatial_model.stems(mixture, self.state.spatial, self._precision(), mic))

    def demixing(self, mic: int | None = None) -> Tensor:
        """Matrices (..., bins, sources, mics) in complex128 that turn x into the stems as `mic` heard them."""
        mixture, _, _, spatial_model = self.problem
        mic = mixture.ref_mic if mic is None else mic
        return self._unflatten(spatial_model.demixing(mixture, self.state.spatial, mic))

    def covariances(self) -> Tensor:
        """Where each source is: G (..., sources, bins, mics, mics) in complex128, up to its scale."""
        return self._unflatten(self.problem.spatial_model.covariances(self.problem.mixture, self.state.spatial))

    def cost(self) -> Tensor:
        """The negative log-likelihood that the updates lower, (...).

        It is the spatial model's cost for Gaussian sources, with the source model's own term in the Gaussian's place.
        """
        mixture, _, source_model, spatial_model = self.problem
        precision = self._precision()
        power = spatial_model.source_power(mixture, self.state.spatial, precision)
        excess = source_model.cost(self.state.sources, power) - gaussian_cost(power, precision)
        return self._unflatten(spatial_model.cost(mixture, self.state.spatial, precision) + excess)

    def variances(self) -> dict[str, Tensor]:
        """R_dnn / beta, R_nmf / alpha and r as "network", "nmf" and "product": (..., sources, bins, frames).

        A model is infinite for a source that does not use it, and left out if no source does.
        """
        precisions = self.problem.source_model.terms(self.state.sources) | {"product": self._precision()}
        return {name: self._unflatten(self.problem.mixture.power / each) for name, each in precisions.items()}

    def network_input(self) -> NetworkInput:
        """What the networks would be given next, with the batch on one axis."""
        return self.problem.spatial_model.network_input(self.problem.mixture, self.state.spatial, self._precision())

    def network_output(self) -> NetworkOutput | None:
        """What the networks said in the latest outer iteration, with the batch on one axis. None if there are none."""
        return self.problem.source_model.network_output(self.state.sources)

    def spatial_fit(self) -> SpatialFit:
        """The spatial model's fit, as `PoSMIDLMA.fit(..., start=)` takes it."""
        return SpatialFit(self.state.spatial, self.problem.mixture.colouring)

    def _precision(self) -> Tensor:
        return self.problem.source_model.precision(self.state.sources)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch_shape + tensor.shape[1:])
