"""What Algorithm 1 asks of a source model. docs/extending.md shows how to write one.

Powers, variances and precisions are (batch, sources, bins, frames), in units of each bin's mixture power.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.dnn import Estimate
from lightning_posm.bss.sources.network_input import NetworkInput


class Storable(nn.Module):
    """A module that remembers its constructor's arguments by name, or None if some of them have no name."""

    _init_args: dict[str, Any] | None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:] if args else []
        names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        by_name = dict(zip(names, args, strict=False)) | kwargs
        model._init_args = by_name if len(args) <= len(names) else None
        return model


class Statistics(NamedTuple):
    """What the spatial model says of the sources. The cost's slope in r is (variance - power) / r^2."""

    power: Tensor  # P. For demixing matrices it is |w^H x|^2
    variance: Tensor | None = None  # what the model expects P to be. None stands for r itself
    exponent: float = 0.5  # the largest power of a multiplicative update's ratio that can't raise the cost


# From the sources' present precision 1 / r to their statistics. Some spatial models compute them anew for each call.
StatisticsOf = Callable[[Tensor], Statistics]


class Refresh(NamedTuple):
    """What a source model is given at the start of each of the L outer iterations."""

    number: int  # counted from 0
    is_last: bool
    mixture: Mixture
    network_input: Callable[[], NetworkInput]  # computes the present stems
    statistics: StatisticsOf
    earlier_precision: Tensor | None = None  # in a product: that of the factors before this one, at a weight of 1


class NetworkOutput(NamedTuple):
    """What the latest network update gave, as tensors (batch, sources, bins, frames)."""

    estimate: Estimate
    stems: Tensor | None  # that the networks were given, unless nothing had been separated yet
    filtered: Tensor | None = None  # the same after the Wiener filter, if `wiener_refit` applied it


class SourceModel(Storable):
    """A model of each source's variance r in every bin and frame.

    The model holds its settings, and any parameters that are trained. All that it learns from a recording is in a state
    that it returns and is given back: tensors, or tuples of them. A subclass defines `start` and `precision`, and
    at least one of `refresh` and `update`.
    """

    weight = 1.0  # in a `Product`. `precision` includes it
    uses_networks = False  # whether it calls them. `evaluate` gives the stems of any other model their best order

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None]) -> Any:
        """The first state. `networks` has an entry for each source: its DNN_n, or None."""
        raise NotImplementedError

    def refresh(self, state: Any, refresh: Refresh) -> Any:
        """The state at the start of an outer iteration. This is where networks are called."""
        return state

    def update(self, state: Any, statistics: StatisticsOf) -> Any:
        """The state after one inner iteration, which should not raise the cost."""
        return state

    def precision(self, state: Any) -> Tensor:
        """1 / r."""
        raise NotImplementedError

    def weights(self, state: Any, statistics: StatisticsOf) -> Tensor:
        """What the spatial update takes for 1 / r. Only a model that isn't Gaussian differs from `precision`."""
        return self.precision(state)

    def cost(self, state: Any, power: Tensor) -> Tensor:
        """The negative log-likelihood of sources with this `power`, up to a constant: (batch)."""
        return gaussian_cost(power, self.precision(state))

    def rescale(self, state: Any, gain: Tensor) -> Any:
        """The state with r multiplied by `gain` (batch, sources, bins, 1), which the spatial model has given up.

        A model that is renewed by `refresh` has nothing to do.
        """
        return state

    def is_active(self, state: Any) -> bool:
        """Whether the model has a precision now. A factor of a `Product` may join late."""
        return True

    def terms(self, state: Any) -> dict[str, Tensor]:
        """The precisions that 1 / r is the sum of, by name, for plots."""
        return {}

    def network_output(self, state: Any) -> NetworkOutput | None:
        """What the networks last said, if the model calls any."""
        return None


class Wrapper(SourceModel):
    """Base of models that put another distribution around the variance r of a Gaussian `model`."""

    def __init__(self, model: SourceModel) -> None:
        super().__init__()
        self.model = model
        self.uses_networks = model.uses_networks

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None], **factors: Tensor) -> Any:
        return self.model.start(mixture, networks, **factors)

    def refresh(self, state: Any, refresh: Refresh) -> Any:
        return self.model.refresh(state, refresh)

    def precision(self, state: Any) -> Tensor:
        return self.model.precision(state)

    def rescale(self, state: Any, gain: Tensor) -> Any:
        return self.model.rescale(state, gain)

    def terms(self, state: Any) -> dict[str, Tensor]:
        return self.model.terms(state)

    def network_output(self, state: Any) -> NetworkOutput | None:
        return self.model.network_output(state)


def gaussian_cost(power: Tensor, precision: Tensor) -> Tensor:
    """sum_ijn (log r + P / r), for each item of the batch, in float64."""
    return (power.double() * precision - precision.double().log()).sum((1, 2, 3))


def per_source(values: Sequence[float], like: Tensor) -> Tensor:
    """(sources, 1, 1), filled on the device with no copy from the host."""
    return torch.stack([like.new_full((1, 1), value) for value in values])
