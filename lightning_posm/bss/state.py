"""What the iteration carries, and what it asks of a spatial model."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from lightning_posm.bss import source_model
from lightning_posm.bss.nmf import NMF
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.spatial import Mixture


class State(NamedTuple):
    """A source model that is not in use is None."""

    demixer: Any  # the spatial model's parameters: a `spatial.Demixer`, or `full_rank.Covariances`
    nmf: NMF | None = None
    network_precision: Tensor | None = None  # beta / R_dnn

    def precision(self) -> Tensor:
        """1 / r."""
        return source_model.product_precision(self.nmf.precision if self.nmf else None, self.network_precision)

    def detach(self) -> "State":
        """The same values, without their history."""
        return _detached(self)


class SpatialModel(Protocol):
    """The modules `projection` and `full_rank`. Full-size results are (batch, sources, bins, frames)."""

    def iterate(self, mixture: Mixture, state: State, settings: Settings, at_start: bool) -> Iterator[State]:
        """Inner iterations without end: T, then V, then the spatial parameters."""

    def stems(self, mixture: Mixture, state: State, mic: int) -> Tensor:
        """The sources as `mic` heard them, which sum to it."""

    def cost(self, mixture: Mixture, state: State) -> Tensor:
        """The negative log-likelihood, (batch)."""

    def covariances(self, mixture: Mixture, state: State) -> Tensor:
        """Each source's spatial covariance, up to its scale: (batch, sources, bins, mics, mics)."""


def _detached(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*map(_detached, value))
    return value if value is None else value.detach()
