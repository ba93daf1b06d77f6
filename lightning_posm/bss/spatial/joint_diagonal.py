"""Jointly diagonalisable spatial covariances (FastMNMF; Sekiguchi et al. 2020), for any sources and microphones.

One matrix Q for each bin diagonalises every source's covariance, G_n = Q^-1 diag(g_n) Q^-H. With P_m = |q_m^H x|^2,

    Y_m = sum_n r_n g_nm      cost = sum_ijm (P_m / Y_m + log Y_m) - 2 J sum_i log|det Q|

so no matrix is inverted for each frame, as the full-rank model must.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.bss.mixture import Mixture, coloured
from lightning_posm.bss.sources.base import Statistics, StatisticsOf
from lightning_posm.bss.sources.network_input import Beams, NetworkInput
from lightning_posm.bss.spatial import demixing
from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.spatial.demixing import Demixer, inverse_covariances, iterative_projection
from lightning_posm.bss.tensors import TINY, matmul, power

OTHER_CHANNELS = 0.05  # a source's first gain in the channels that aren't its own
GAIN_LOAD = 1e-3  # share of a source's gains that is added to each, where every bin has its own
FLOOR = 1e-9  # added to Y


class Diagonalisation(NamedTuple):
    diagonaliser: Demixer  # Q and its inverse
    gains: Tensor  # g: (batch, bins, sources, channels)


class JointDiagonal(SpatialModel):
    """FastMNMF2's spatial model, or with `gains_by_bin` that of FastMNMF1.

    Args:
        gains_by_bin: Give each bin its own g. Sharing it ties the bins together, which a blind method needs.
            With networks, gains by bin do better.
    """

    def __init__(self, gains_by_bin: bool = False) -> None:
        super().__init__()
        self.gains_by_bin = gains_by_bin

    def start(self, mixture: Mixture, n_sources: int) -> Diagonalisation:
        """Q is the identity on x, and the channels go to the sources in turn.

        With `gains_by_bin`, it starts as the full-rank model does: every G is the identity on the whitened mixture.
        """
        n_batch, n_bins, n_mics, _ = mixture.white.shape
        if self.gains_by_bin:
            eye = torch.eye(n_mics, dtype=torch.complex128, device=mixture.white.device)[..., None]
            eye = eye.expand(n_batch, -1, -1, n_bins)
            return Diagonalisation(Demixer(eye, eye), mixture.outer.new_ones(n_batch, n_bins, n_sources, n_mics))
        sources, channels = (torch.arange(count, device=mixture.white.device) for count in (n_sources, n_mics))
        gains = torch.where(channels % n_sources == sources[:, None], 1.0, OTHER_CHANNELS).to(mixture.outer.dtype)
        return Diagonalisation(demixing.identity(mixture), gains.expand(n_batch, n_bins, -1, -1))

    def statistics(self, mixture: Mixture, state: Diagonalisation) -> StatisticsOf:
        observed = _channel_power(mixture, state)

        def statistics(precision: Tensor) -> Statistics:
            a, b = _traces(observed, state.gains, precision.reciprocal())
            return Statistics(a / precision.square(), b / precision.square())

        return statistics

    def update(self, mixture: Mixture, state: Diagonalisation, precision: Tensor) -> Diagonalisation:
        """g *= sqrt( sum r P / Y^2 / sum r / Y ), then iterative projection on Q with weights 1 / Y."""
        r, gains = precision.reciprocal().transpose(1, 2), state.gains
        inverse = _inverse_variance(gains, r)
        sums = [gains * matmul(r, each.mT) for each in (_channel_power(mixture, state) * inverse.square(), inverse)]
        observed, modelled = sums if self.gains_by_bin else (each.sum(1, keepdim=True) for each in sums)
        gains = gains * ((observed + TINY) / (modelled + TINY)).sqrt()
        if self.gains_by_bin:
            gains = gains + GAIN_LOAD * gains.sum(-1, keepdim=True)
        weights = _inverse_variance(gains, r).transpose(1, 2)
        return Diagonalisation(iterative_projection(state.diagonaliser, inverse_covariances(mixture, weights)), gains)

    def stems(self, mixture: Mixture, state: Diagonalisation, precision: Tensor, mic: int) -> Tensor:
        """Each channel of Q x is projected back to `mic`, and shared among the sources by r g / Y."""
        n_mics, r = mixture.white.shape[2], precision.reciprocal().transpose(1, 2)
        channels = demixing.apply_filters(mixture, demixing.project_back(mixture, state.diagonaliser, n_mics, mic))
        per_variance = channels.transpose(1, 2) * _inverse_variance(state.gains, r)
        separated = (r * matmul(state.gains.to(channels.dtype), per_variance)).transpose(1, 2)
        return separated + (channels.sum(1, keepdim=True) - separated.sum(1, keepdim=True)) / separated.shape[1]

    def cost(self, mixture: Mixture, state: Diagonalisation, precision: Tensor) -> Tensor:
        inverse = _inverse_variance(state.gains, precision.reciprocal().transpose(1, 2))
        return demixing.cost(mixture, state.diagonaliser, inverse.transpose(1, 2))

    def normalise(self, mixture: Mixture, state: Diagonalisation) -> tuple[Diagonalisation, Tensor]:
        gain = _gain_at_the_reference(mixture, state)
        return state._replace(gains=state.gains / gain), gain.transpose(1, 2)

    def network_input(self, mixture: Mixture, state: Diagonalisation, precision: Tensor) -> NetworkInput:
        a, b = _traces(_channel_power(mixture, state), state.gains, precision.reciprocal())
        expected = _gain_at_the_reference(mixture, state).transpose(1, 2) / b
        beams = Beams(expected * a / b, expected, mixture.power)
        return NetworkInput(self.stems(mixture, state, precision, mixture.ref_mic), mixture.spectrogram, beams=beams)

    def carry_over(self, state: Diagonalisation, change: Tensor, mixture: Mixture) -> Diagonalisation:
        return state._replace(diagonaliser=Demixer.of(state.diagonaliser.demixing.movedim(-1, 1) @ change))

    def covariances(self, mixture: Mixture, state: Diagonalisation) -> Tensor:
        mixing = state.diagonaliser.mixing.movedim(-1, 1).unsqueeze(1)
        return coloured(mixture, (mixing * state.gains.transpose(1, 2).unsqueeze(-2)) @ mixing.mH)


def _channel_power(mixture: Mixture, state: Diagonalisation) -> Tensor:
    """P: (batch, bins, channels, frames)."""
    return demixing.output_power(mixture, state.diagonaliser.demixing).transpose(1, 2)


def _inverse_variance(gains: Tensor, r: Tensor) -> Tensor:
    """1 / Y (batch, bins, channels, frames), for r (batch, bins, sources, frames)."""
    return matmul(gains.mT, r).add_(FLOOR).reciprocal()


def _traces(observed: Tensor, gains: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
    """a = sum_m g P / Y^2 and b = sum_m g / Y, shaped as r (batch, sources, bins, frames)."""
    inverse = _inverse_variance(gains, r.transpose(1, 2))
    return matmul(gains, observed * inverse.square()).transpose(1, 2), matmul(gains, inverse).transpose(1, 2) + TINY


def _gain_at_the_reference(mixture: Mixture, state: Diagonalisation) -> Tensor:
    """Each G's entry for the reference microphone: (batch, bins, sources, 1)."""
    row = (mixture.colouring[:, mixture.ref_mic, :, None] * state.diagonaliser.mixing).sum(1)
    return (state.gains * power(row).mT.unsqueeze(2).to(state.gains.dtype)).sum(-1, keepdim=True) + TINY
