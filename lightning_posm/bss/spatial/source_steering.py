"""Iterative source steering (ISS), and its form with joint dereverberation (T-ISS).

ISS updates all rows of W by rank-one steps, and inverts no covariance. Signals are (batch, bins, channels, frames).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss.mixture import Mixture, whitening_cost
from lightning_posm.bss.sources.base import Statistics, StatisticsOf, gaussian_cost
from lightning_posm.bss.sources.network_input import NetworkInput
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.spatial.demixing import Demixing, channels_as_stems, weights_of_outputs
from lightning_posm.bss.tensors import matmul, power
from lightning_posm.errors import require

SMALLEST_POWER = 1e-10  # of a signal that is steered along


class SourceSteering(Demixing):
    """Demixing matrices that are fitted by ISS."""

    def update_matrices(self, x: Tensor, demixing: Tensor, weights: Tensor) -> Tensor:
        return steer_outputs(matmul(demixing.to(x.dtype), x), demixing, weights)[1]


class Filters(NamedTuple):
    matrices: Tensor  # (W, -H), for the frames of x and then its past frames: (batch, bins, outputs, (1 + taps) mics)
    n_sources: int


class DereverberatingSourceSteering(SpatialModel):
    """T-ISS: y_j = W x_j - sum_t H_t x_(j - delay - t), with W and H fitted together.

    The stems lack the late reverberation, so they don't sum to the microphone.

    Args:
        n_taps: Past frames from which the reverberation is predicted.
        delay: Frames between the present one and the first of those. It should leave no overlap between them.
    """

    def __init__(self, n_taps: int = 3, delay: int = 2) -> None:
        super().__init__()
        require(min(n_taps, delay) >= 1, f"n_taps and delay must be 1 or more, not {n_taps} and {delay}.")
        self.n_taps, self.delay = n_taps, delay

    def fewest_mics(self, n_sources: int) -> int:
        return n_sources

    def start(self, mixture: Mixture, n_sources: int) -> Filters:
        identity = mixture.colouring.movedim(-1, 1)
        return Filters(pad(identity, (0, self.n_taps * identity.shape[-1])), n_sources)

    def statistics(self, mixture: Mixture, state: Filters) -> StatisticsOf:
        found = Statistics(power(self._outputs(mixture, state)[:, :, : state.n_sources]).transpose(1, 2))
        return lambda _: found

    def update(self, mixture: Mixture, state: Filters, precision: Tensor) -> Filters:
        n_mics, weights = mixture.white.shape[2], weights_of_outputs(precision, mixture.white.shape[2])
        y, matrices = steer_outputs(self._outputs(mixture, state), state.matrices, weights)
        past, colouring = self._with_the_past(mixture.white), mixture.colouring.movedim(-1, 1)
        for mic in range(n_mics):
            for tap in range(self.n_taps, 0, -1):
                row = pad(colouring[:, :, mic, None], (tap * n_mics, (self.n_taps - tap) * n_mics))
                direction = matmul(row.to(y.dtype), past)  # one past frame of one microphone
                step, _ = _steering_step(y, direction, weights)
                y = y - step * direction
                matrices = matrices - step * row
        return state._replace(matrices=matrices)

    def stems(self, mixture: Mixture, state: Filters, precision: Tensor, mic: int) -> Tensor:
        mixing = torch.linalg.inv_ex(state.matrices[..., : mixture.white.shape[2]]).inverse
        scale = (mixture.colouring[:, mic].mT.unsqueeze(-2) @ mixing).mT * mixture.power.transpose(1, 2).sqrt()
        y = self._outputs(mixture, state)
        return (scale.to(y.dtype) * y)[:, :, : state.n_sources].transpose(1, 2)

    def cost(self, mixture: Mixture, state: Filters, precision: Tensor) -> Tensor:
        n_mics, n_frames = mixture.white.shape[-2:]
        fit = gaussian_cost(power(self._outputs(mixture, state)), weights_of_outputs(precision, n_mics))
        volume = torch.linalg.slogdet(state.matrices[..., :n_mics]).logabsdet.sum(1)
        return fit - 2 * n_frames * volume + whitening_cost(mixture)

    def first_network_input(self, mixture: Mixture, n_sources: int) -> NetworkInput:
        return channels_as_stems(mixture, n_sources)

    def carry_over(self, state: Filters, change: Tensor, mixture: Mixture) -> Filters:
        by_tap = state.matrices.unflatten(-1, (self.n_taps + 1, -1))
        return state._replace(matrices=(by_tap @ change.unsqueeze(2)).flatten(-2))

    def _with_the_past(self, x: Tensor) -> Tensor:
        lags = [0, *range(self.delay, self.delay + self.n_taps)]
        return torch.cat([pad(x, (lag, 0))[..., : x.shape[-1]] for lag in lags], 2)

    def _outputs(self, mixture: Mixture, state: Filters) -> Tensor:
        return matmul(state.matrices.to(mixture.white.dtype), self._with_the_past(mixture.white))


def steer_outputs(y: Tensor, matrices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """One sweep of ISS on the outputs y and their `matrices`: for each n in turn, y -= v y_n.

    Every other output loses its weighted projection on y_n, and y_n is scaled to a weighted power of 1.
    """
    for n in range(y.shape[2]):
        step, weighted_power = _steering_step(y, y[:, :, n, None], weights)
        is_own = torch.arange(y.shape[2], device=y.device)[:, None] == n
        step = torch.where(is_own, (1 - weighted_power.rsqrt()).to(step.dtype), step)
        y = y - step * y[:, :, n, None]
        matrices = matrices - step * matrices[:, :, n, None]
    return y, matrices


def _steering_step(y: Tensor, direction: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """v_m = mean(y_m d* / r_m) / mean(|d|^2 / r_m) for a `direction` d, and that denominator."""
    weighted_power = (weights * power(direction)).mean(-1, keepdim=True).clamp(min=SMALLEST_POWER)
    return (weights * y * direction.conj()).mean(-1, keepdim=True) / weighted_power, weighted_power
