"""The spherical Laplace source model of AuxIVA."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.sources.base import Refresh, SourceModel

SMALLEST_NORM = 1e-7  # of the frames' mean
TINY = 1e-30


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
