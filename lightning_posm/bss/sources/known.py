"""The source model of sources whose deviation is roughly known, from an earlier separation or from another band."""

from typing import Literal

from torch import Tensor

from lightning_posm.bss.sources.base import Refresh
from lightning_posm.bss.sources.networks import Networks, NetworksState


class Known(Networks):
    """As `Networks`, with a `deviation` (sources, bins, frames) in place of what they would say. None is called."""

    def __init__(
        self, deviation: Tensor, weight: float, epsilon: float, floor: Literal["absolute", "relative", "bin"]
    ) -> None:
        super().__init__(weight, epsilon, floor)
        self.deviation = deviation

    def refresh(self, state: NetworksState, refresh: Refresh) -> NetworksState:
        if self.is_active(state) or not self.weight:
            return state
        deviation = self.deviation[None].to(refresh.mixture.white.real.dtype)
        return state._replace(precision=self.precision_of(refresh.mixture, deviation, [True] * len(self.deviation)))
