"""The generalised Gaussian source model, as in GGD-ILRMA."""

from typing import Any

from torch import Tensor

from lightning_posm.bss.sources.base import SourceModel, Statistics, StatisticsOf, Wrapper
from lightning_posm.errors import require

SMALLEST_RATIO = 1e-8  # of P to r: the weights are infinite where a source is silent


class GeneralisedGaussian(Wrapper):
    """Sources that are sparser than the Gaussian: cost = sum (log r + (P / r)^(shape / 2)).

    Args:
        model: The model of r.
        shape: Above 0 and up to 2. 1 is the Laplace distribution, and 2 the Gaussian.
    """

    def __init__(self, model: SourceModel, shape: float = 1.94) -> None:
        super().__init__(model)
        require(0 < shape <= 2, f"shape must be above 0 and at most 2, not {shape}.")
        self.shape = shape

    def update(self, state: Any, statistics: StatisticsOf) -> Any:
        """The Gaussian updates, with P / r replaced by P times `weights`, and a larger exponent."""

        def tempered(precision: Tensor) -> Statistics:
            power, variance, _ = statistics(precision)
            return Statistics(power * self._slope(power, precision), variance, 2 / (self.shape + 2))

        return self.model.update(state, tempered)

    def weights(self, state: Any, statistics: StatisticsOf) -> Tensor:
        precision = self.precision(state)
        return precision * self._slope(statistics(precision).power, precision)

    def cost(self, state: Any, power: Tensor) -> Tensor:
        precision = self.precision(state).double()
        return ((power * precision) ** (self.shape / 2) - precision.log()).sum((1, 2, 3))

    def _slope(self, power: Tensor, precision: Tensor) -> Tensor:
        """Of (P / r)^(shape / 2) in P / r. The function is concave, so its tangent bounds the cost from above."""
        return self.shape / 2 * (power * precision).clamp(min=SMALLEST_RATIO) ** (self.shape / 2 - 1)
