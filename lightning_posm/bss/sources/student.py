"""Student's t source model, as in t-ILRMA and t-IDLMA."""

import math
from typing import Any

from torch import Tensor

from lightning_posm.bss.sources.base import SourceModel, Statistics, StatisticsOf, Wrapper
from lightning_posm.errors import require


class StudentsT(Wrapper):
    """Sources with heavier tails than the Gaussian's: cost = sum (log r + (1 + nu / 2) log(1 + 2 P / (nu r))).

    Args:
        model: The model of r.
        nu: Degrees of freedom. 1 is the Cauchy distribution, and a large value is nearly Gaussian.
    """

    def __init__(self, model: SourceModel, nu: float = 1000.0) -> None:
        super().__init__(model)
        require(0 < nu < math.inf, f"nu must be above 0, not {nu}.")
        self.nu = nu

    def update(self, state: Any, statistics: StatisticsOf) -> Any:
        """The Gaussian updates, with P / r replaced by P times `student_precision`."""

        def tempered(precision: Tensor) -> Statistics:
            power, variance, _ = statistics(precision)
            return Statistics(power * (self.nu + 2) / (self.nu + 2 * power * precision), variance)

        return self.model.update(state, tempered)

    def weights(self, state: Any, statistics: StatisticsOf) -> Tensor:
        precision = self.precision(state)
        return student_precision(precision, statistics(precision).power, self.nu)

    def cost(self, state: Any, power: Tensor) -> Tensor:
        precision = self.precision(state).double()
        return ((1 + self.nu / 2) * (2 * power * precision / self.nu).log1p() - precision.log()).sum((1, 2, 3))


def student_precision(precision: Tensor, power: Tensor, nu: float) -> Tensor:
    """1 / (nu / (nu + 2) r + 2 / (nu + 2) P): what takes the place of 1 / r for Student's t."""
    return (nu + 2) * precision / (nu + 2 * power * precision)
