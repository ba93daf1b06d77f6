"""The product of source models: 1 / r = alpha / R_nmf + beta / R_dnn, for any factors."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import NetworkOutput, Refresh, SourceModel, Statistics, StatisticsOf
from lightning_posm.errors import require


class Product(SourceModel):
    """Multiplies Gaussian source models, which adds their precisions. Each factor has its own weight.

    Args:
        factors: Such as `[Networks(weight=0.5), NMF(weight=0.5)]`. They are refreshed and updated in this order.
    """

    def __init__(self, factors: list[SourceModel]) -> None:
        super().__init__()
        require(factors, "A product needs one or more source models.")
        self.factors: Any = nn.ModuleList(factors)
        self.uses_networks = any(factor.uses_networks for factor in factors)

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None], **given: Tensor) -> tuple:
        """`given` values, such as the NMF's `basis`, go to the factors whose `start` names them."""
        states = []
        for factor in self.factors:
            named = inspect.signature(factor.start).parameters if given else {}
            states.append(factor.start(mixture, networks, **{key: given[key] for key in given if key in named}))
        return tuple(states)

    def refresh(self, state: tuple, refresh: Refresh) -> tuple:
        states: list[Any] = []
        for factor, own in zip(self.factors, state, strict=True):
            earlier = list(self._active(states))
            if earlier:
                weight = sum(model.weight for model, _ in earlier)
                refresh = refresh._replace(earlier_precision=self.precision(tuple(states)) / weight)
            states.append(factor.refresh(own, refresh))
        return tuple(states)

    def update(self, state: tuple, statistics: StatisticsOf) -> tuple:
        states = list(state)
        for n, factor in enumerate(self.factors):
            if factor.is_active(states[n]):
                others = [model.precision(own) for model, own in self._active(states) if model is not factor]
                states[n] = factor.update(states[n], _beside(statistics, others) if others else statistics)
        return tuple(states)

    def precision(self, state: tuple) -> Tensor:
        return product_precision(*(factor.precision(own) for factor, own in self._active(state)))

    def rescale(self, state: tuple, gain: Tensor) -> tuple:
        return tuple(factor.rescale(own, gain) for factor, own in zip(self.factors, state, strict=True))

    def is_active(self, state: tuple) -> bool:
        return any(True for _ in self._active(state))

    def terms(self, state: tuple) -> dict[str, Tensor]:
        return {name: term for factor, own in self._active(state) for name, term in factor.terms(own).items()}

    def network_output(self, state: tuple) -> NetworkOutput | None:
        outputs = (factor.network_output(own) for factor, own in self._active(state))
        return next((output for output in outputs if output is not None), None)

    def _active(self, states: Sequence[Any]) -> Iterator[tuple[SourceModel, Any]]:
        return ((factor, own) for factor, own in zip(self.factors, states, strict=False) if factor.is_active(own))


def product_precision(*terms: Tensor | None) -> Tensor:
    """1 / r = alpha / R_nmf + beta / R_dnn, from the terms that are in use."""
    in_use = [term for term in terms if term is not None]
    require(in_use, "No source model is in use. Give every source a network, or add an NMF to the product.")
    return sum(in_use[1:], in_use[0])


def _beside(statistics: StatisticsOf, others: Sequence[Tensor]) -> StatisticsOf:
    """The statistics for one factor, whose precision is only a part of 1 / r."""

    def of_factor(own: Tensor) -> Statistics:
        precision = product_precision(own, *others)
        power, variance, _ = statistics(precision)
        return Statistics(power, precision.reciprocal() if variance is None else variance)

    return of_factor
