"""A separation at one point of its course."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.algorithm import Problem, State
from lightning_posm.bss.sources.base import NetworkOutput, gaussian_cost
from lightning_posm.bss.sources.network_input import NetworkInput


class SpatialFit(NamedTuple):
    """All that other audio of the same microphones needs to start from a fit. It holds nothing of full size."""

    state: Any
    colouring: Tensor  # of the mixture that was fitted


@dataclass(frozen=True)
class Iteration:
    """The separation after one inner iteration. Nothing is computed until it is asked for."""

    problem: Problem
    state: State
    batch_shape: torch.Size
    nmf_leads: Tensor | None = None  # (batch), where `alpha="auto"` has tried that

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
        """For `PoSMIDLMA.fit(..., start=)`."""
        return SpatialFit(self.state.spatial, self.problem.mixture.colouring)

    def _precision(self) -> Tensor:
        return self.problem.source_model.precision(self.state.sources)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch_shape + tensor.shape[1:])
