"""How the kernel takes each spatial model that it knows: the model's number in job.h, its guards, and its arrays."""

from typing import Any

import torch
from torch import Tensor

from lightning_posm.bss.algorithm import Problem
from lightning_posm.bss.spatial import (
    FullRank,
    IterativeProjection,
    JointDiagonal,
    full_rank,
    joint_diagonal,
    projection,
)
from lightning_posm.bss.spatial.demixing import Demixer, DemixingState

MOST_MICS = 8  # which bounds the kernel's stack


class Layout:
    number: int

    def __init__(self, problem: Problem) -> None:
        self.mixture, self.n_sources, self.model = problem.mixture, problem.n_sources, problem.spatial_model
        self.n_mics = problem.mixture.white.shape[2]

    def fits(self, has_nmf: bool) -> bool:
        raise NotImplementedError

    def guards(self) -> dict[str, float]:
        return {"load": projection.COVARIANCE_LOAD[torch.float32], "tiny": projection.TINY}

    def n_unscaled(self, state: Any, n_iterations: int) -> int:
        """Of the iterations, how many fit the NMF to W x."""
        return n_iterations

    def observations(self) -> Tensor:
        return self.mixture.outer.movedim(1, -1)

    def arrays(self, state: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def state(self, arrays: dict[str, Tensor]) -> Any:
        raise NotImplementedError


class _Demixing(Layout):
    number = 0

    def fits(self, has_nmf: bool) -> bool:
        return self.n_mics <= MOST_MICS and not (has_nmf and self.model.project_back and self.n_mics > self.n_sources)

    def n_unscaled(self, state: DemixingState, n_iterations: int) -> int:
        return int(state.is_identity) if self.model.project_back else n_iterations

    def arrays(self, state: DemixingState) -> dict[str, Tensor]:
        return _as_real(state.demixer._asdict() | {"colouring": self.mixture.colouring[:, self.mixture.ref_mic]})

    def state(self, arrays: dict[str, Tensor]) -> DemixingState:
        return DemixingState(_demixer(arrays), self.n_sources)


class _FullRank(Layout):
    number = 1

    def fits(self, has_nmf: bool) -> bool:
        return self.n_mics == 2

    def guards(self) -> dict[str, float]:
        names = ("tiny", "sum_load", "covariance_load", "damping")
        return {"load": full_rank.MIXTURE_LOAD} | {name: getattr(full_rank, name.upper()) for name in names}

    def observations(self) -> Tensor:
        return torch.view_as_real(self.mixture.white).permute(0, 2, 4, 3, 1)

    def arrays(self, state: full_rank.Covariances) -> dict[str, Tensor]:
        return {"covariances": state.packed}

    def state(self, arrays: dict[str, Tensor]) -> full_rank.Covariances:
        return full_rank.Covariances(arrays["covariances"])


class _JointDiagonal(Layout):
    number = 2

    def fits(self, has_nmf: bool) -> bool:
        return self.n_mics <= MOST_MICS and bool(self.model.gains_by_bin)

    def guards(self) -> dict[str, float]:
        return super().guards() | {"covariance_load": joint_diagonal.GAIN_LOAD, "variance_floor": joint_diagonal.FLOOR}

    def arrays(self, state: joint_diagonal.Diagonalisation) -> dict[str, Tensor]:
        return _as_real(state.diagonaliser._asdict()) | {"gains": state.gains.movedim(1, -1)}

    def state(self, arrays: dict[str, Tensor]) -> joint_diagonal.Diagonalisation:
        return joint_diagonal.Diagonalisation(_demixer(arrays), arrays["gains"].movedim(-1, 1).contiguous())


LAYOUTS: dict[type, type[Layout]] = {IterativeProjection: _Demixing, FullRank: _FullRank, JointDiagonal: _JointDiagonal}


def _as_real(matrices: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: torch.view_as_real(each).mT for name, each in matrices.items()}


def _demixer(arrays: dict[str, Tensor]) -> Demixer:
    return Demixer(*(torch.complex(*arrays[name].unbind(-2)) for name in Demixer._fields))
