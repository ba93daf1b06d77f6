"""A separation at one point of its course."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_posm.bss import projection, spatial
from lightning_posm.bss.source_model import Estimate
from lightning_posm.bss.state import SpatialModel, State
from lightning_posm.errors import require


@dataclass(frozen=True)
class Iteration:
    """The separation after one inner iteration. Nothing is computed until it is asked for."""

    mixture: spatial.Mixture
    state: State
    batch_shape: torch.Size
    n_sources: int
    ref_mic: int
    guide: Tensor | None  # (batch, sources, bins, frames): the Wiener-filtered stems of `wiener_refit`, once made
    estimate: Estimate | None = None  # of the latest network update
    heard: Tensor | None = None  # the stems that the networks were shown for it, unless it was the first
    model: SpatialModel = projection

    def stems(self, mic: int | None = None) -> Tensor:
        """(..., sources, bins, frames) as `mic` heard them, before any post-filter."""
        return self._unflatten(self.model.stems(self.mixture, self.state, self.ref_mic if mic is None else mic))

    def demixing(self, mic: int | None = None) -> Tensor:
        """Matrices (..., bins, sources, mics) in complex128 that turn x into the stems as `mic` heard them."""
        require(self.model is projection, "The full-rank model's filters change with each frame. Use covariances().")
        mic = self.ref_mic if mic is None else mic
        filters = spatial.project_back(self.mixture, self.state.demixer, self.n_sources, mic)
        return self._unflatten(spatial.unwhiten(self.mixture, filters))

    def covariances(self) -> Tensor:
        """Where each source is: G (..., sources, bins, mics, mics) in complex128, up to its scale."""
        return self._unflatten(self.model.covariances(self.mixture, self.state))

    def cost(self) -> Tensor:
        """The negative log-likelihood that the updates lower, (...)."""
        return self._unflatten(self.model.cost(self.mixture, self.state))

    def variances(self) -> dict[str, Tensor]:
        """R_dnn / beta, R_nmf / alpha and r as "network", "nmf" and "product": (..., sources, bins, frames).

        A model is infinite for a source that does not use it, and left out if no source does.
        """
        precisions = {
            "network": self.state.network_precision,
            "nmf": self.state.nmf.precision if self.state.nmf else None,
            "product": self.state.precision(),
        }
        return {name: self._unflatten(self.mixture.power / p) for name, p in precisions.items() if p is not None}

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch_shape + tensor.shape[1:])
