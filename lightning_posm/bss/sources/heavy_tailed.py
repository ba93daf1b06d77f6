"""Source models that aren't Gaussian: Student's t (t-ILRMA), the generalised Gaussian (GGD-ILRMA), and AuxIVA's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Refresh, SourceModel, Statistics, StatisticsOf, Wrapper
from lightning_posm.errors import require

SMALLEST_RATIO = 1e-8  # P / r is kept above this, since the weights are infinite where a source is silent.
SMALLEST_NORM = 1e-7  # of the frames' mean
TINY = 1e-30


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
        """The slope of (P / r)^(shape / 2) in P / r. It is concave, so its tangent bounds the cost from above."""
        return self.shape / 2 * (power * precision).clamp(min=SMALLEST_RATIO) ** (self.shape / 2 - 1)


class LaplaceState(NamedTuple):
    bin_share: Tensor  # each bin's power, over the mean of all: (batch, 1, bins, 1)
    precision: Tensor


class Laplace(SourceModel):
    """All bins of a frame share one scale: cost = sum_jn 2 ||y_jn||. It is renewed in each outer iteration."""

    def start(self, mixture: Mixture, networks: Sequence[nn.Module | None]) -> LaplaceState:
        bin_share = (mixture.power / mixture.power.mean(2, keepdim=True)).to(mixture.outer.dtype)
        return LaplaceState(bin_share, bin_share.expand(-1, len(networks), -1, mixture.white.shape[-1]))

    def refresh(self, state: LaplaceState, refresh: Refresh) -> LaplaceState:
        power = refresh.statistics(state.precision).power
        return state._replace(precision=state.bin_share * laplace_precision(state.bin_share * power))

    def precision(self, state: LaplaceState) -> Tensor:
        return state.precision

    def terms(self, state: LaplaceState) -> dict[str, Tensor]:
        return {"network": state.precision}  # whose place it takes

    def cost(self, state: LaplaceState, power: Tensor) -> Tensor:
        return 2 * (state.bin_share * power.double()).sum(-2).sqrt().sum((1, 2))


def laplace_precision(power: Tensor) -> Tensor:
    """AuxIVA's 1 / r = 1 / ||y_j||, with one norm over all bins of P (..., bins, frames)."""
    energy = power.sum(-2, keepdim=True)
    return (energy + SMALLEST_NORM**2 * energy.mean(-1, keepdim=True) + TINY).rsqrt()
