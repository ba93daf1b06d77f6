"""Runs inner iterations in the C kernel, for the exact classes that it knows, where no gradient is needed.

The torch code defines them. Any other model, a subclass of these included, runs in torch. A `Layout` says how the
kernel takes a spatial model: its number in job.h, its guards, and its arrays.
"""

import ctypes
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss.algorithm import Problem, State
from lightning_posm.bss.sources import NMF, Activity, Laplace, Networks, Product, nmf
from lightning_posm.bss.sources.networks import Known
from lightning_posm.bss.spatial import FullRank, IterativeProjection, JointDiagonal, demixing, full_rank, joint_diagonal
from lightning_posm.bss.spatial.demixing import Demixer, DemixingState
from lightning_posm.bss.tensors import are_plain, map_tensors
from lightning_posm.native import loading

MOST_MICS = 8  # This bounds the kernel's stack.
FIXED_SOURCE_MODELS = (Networks, Known, Laplace, Activity)  # The inner iterations leave these as they are.
MOST_SOURCES, MOST_BASES = 16, 200  # These bound it too.
TILE = 20  # as in job.h

_COUNTS = "n_bins n_frames padded_frames n_sources n_mics n_bases padded_bases model n_iterations n_unscaled n_threads"
_GUARDS = "floor lowest highest nmf_tiny load tiny sum_load covariance_load damping variance_floor"
_ARRAYS = "mixture network in_use basis activation demixing mixing colouring covariances gains scratch"


class Layout:
    number: int

    def __init__(self, problem: Problem) -> None:
        self.mixture, self.n_sources, self.model = problem.mixture, problem.n_sources, problem.spatial_model
        self.n_mics = problem.mixture.white.shape[2]

    def fits(self, has_nmf: bool) -> bool:
        raise NotImplementedError

    def guards(self) -> dict[str, float]:
        return {"load": demixing.COVARIANCE_LOAD[torch.float32], "tiny": demixing.TINY}

    def n_unscaled(self, state: Any, n_iterations: int) -> int:
        """How many of the iterations fit the NMF to W x."""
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


class _Job(ctypes.Structure):
    _fields_ = loading.fields(_COUNTS, _GUARDS, _ARRAYS)


class _Sources(NamedTuple):
    """The two terms of 1 / r that the kernel knows. One may be missing."""

    fixed: Tensor | None
    factors: nmf.Factors | None

    @property
    def n_bases(self) -> int:
        return self.factors.basis.shape[2] if self.factors else 0


class Fused:
    """The kernel on one mixture, which it lays out in blocks of bins once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n_batch, self.n_bins, self.n_mics, self.n_frames = problem.mixture.white.shape
        self.padded_frames = _rounded_up(self.n_frames, TILE)
        self.is_product = type(problem.source_model) is Product
        self.models = list(problem.source_model.factors) if self.is_product else [problem.source_model]  # type: ignore[arg-type]
        n_fixed = sum(type(model) in FIXED_SOURCE_MODELS for model in self.models)
        n_nmf = sum(type(model) is NMF for model in self.models)
        is_known = n_fixed + n_nmf == len(self.models) and n_nmf <= 1
        layout = LAYOUTS.get(type(problem.spatial_model))
        self.layout: Any = layout(problem) if layout and is_known else None

    def takes(self, state: State) -> bool:
        if not self.layout or not are_plain(self.problem.mixture.white):
            return False
        sources, outer = self._sources(state), self.problem.mixture.outer
        tensors: list[Tensor] = []
        map_tensors(tensors.append, (outer, sources, self.layout.arrays(state.spatial)))
        if outer.dtype != torch.float32 or not are_plain(*tensors):
            return False
        is_small = self.problem.n_sources <= MOST_SOURCES and sources.n_bases <= MOST_BASES
        has_sources = any(each is not None for each in sources)
        return is_small and has_sources and self.layout.fits(sources.factors is not None) and loading.load() is not None

    def run(self, state: State, n_iterations: int) -> State:
        """The state after so many inner iterations."""
        sources = self._sources(state)
        job = self._job(state, sources.n_bases, n_iterations)
        spatial = {name: self._blocked(each) for name, each in self.layout.arrays(state.spatial).items()}
        arrays = self._source_arrays(sources) | spatial | {"mixture": self._blocked_mixture}
        scratch = torch.empty(job.n_threads * self._kernel.library.scratch_size(ctypes.byref(job)), **loading.FLOATS)
        job.scratch = scratch.data_ptr()
        for item in range(self.n_batch):
            for name, array in arrays.items():
                setattr(job, name, array[item].data_ptr())
            self._kernel.library.iterate(ctypes.byref(job))
        updated = self.layout.state({name: self._unblocked(each) for name, each in spatial.items()})
        return State(self._with_factors(state, sources, arrays) if sources.factors else state.sources, updated)

    @cached_property
    def _kernel(self) -> loading.Kernel:
        loaded = loading.load()
        assert loaded
        return loaded

    @cached_property
    def _blocked_mixture(self) -> Tensor:
        return self._blocked(self.layout.observations(), fill=0)

    def _parts(self, state: State) -> list[tuple[Any, Any]]:
        return list(zip(self.models, state.sources if self.is_product else [state.sources], strict=True))

    def _sources(self, state: State) -> _Sources:
        fixed = [own.precision for model, own in self._parts(state) if type(model) is not NMF and model.is_active(own)]
        factors = (own.factors for model, own in self._parts(state) if type(model) is NMF)
        return _Sources(sum(fixed[1:], fixed[0]) if fixed else None, next(factors, None))

    def _job(self, state: State, n_bases: int, n_iterations: int) -> _Job:
        sizes = self.n_bins, self.n_frames, self.padded_frames, self.problem.n_sources, self.n_mics
        n_unscaled = self.layout.n_unscaled(state.spatial, n_iterations)
        course = self.layout.number, n_iterations, n_unscaled, torch.get_num_threads()
        return _Job(
            *sizes, n_bases, self._padded(n_bases), *course, nmf.FLOOR, *nmf.BOUNDS, nmf.TINY, **self.layout.guards()
        )

    def _source_arrays(self, sources: _Sources) -> dict[str, Tensor]:
        """Copies in the kernel's layout, which it updates in place."""
        fixed, factors = sources
        arrays = {"in_use": torch.zeros(self.n_batch, self.problem.n_sources, **loading.FLOATS)}
        if fixed is not None:
            arrays["network"] = self._blocked(fixed.mT, fill=1)
        if factors:
            arrays["in_use"] += 1 if factors.in_use is None else factors.in_use.flatten()
            padding = (0, self._padded(sources.n_bases) - sources.n_bases, 0, self.padded_frames - self.n_frames)
            arrays["activation"] = pad(factors.activation.mT, padding).clone(memory_format=torch.contiguous_format)
            arrays["basis"] = self._blocked(factors.basis)
        return arrays

    def _with_factors(self, state: State, before: _Sources, arrays: dict[str, Tensor]) -> Any:
        """The source model's state with the kernel's T and V."""
        assert before.factors
        activation = arrays["activation"][..., : self.n_frames, : before.n_bases].mT
        factors = nmf.build(self._unblocked(arrays["basis"]), activation, before.factors.in_use)
        parts = [own._replace(factors=factors) if type(model) is NMF else own for model, own in self._parts(state)]
        return tuple(parts) if self.is_product else parts[0]

    def _blocked(self, values: Tensor, fill: float | None = None) -> Tensor:
        """(batch, ..., bins) -> (batch, blocks, ..., block). With `fill`, the axis before the bins is frames to pad.

        Doubles are cut into quarters of blocks.
        """
        block, middle = 2 * self._kernel.lanes, list(values.shape[1:-1])
        size = block // 4 if values.dtype == torch.float64 else block
        n_whole, n_left = divmod(self.n_bins, size)
        if fill is not None:
            middle[-1] = self.padded_frames
        blocks = values.new_empty(self.n_batch, _rounded_up(self.n_bins, block) // size, *middle, size)
        blocks[..., values.shape[-2] :, :], blocks[:, n_whole:] = fill or 0, 1
        filled, (whole, left) = blocks[..., : values.shape[-2], :], values.split([n_whole * size, n_left], -1)
        filled[:, :n_whole] = whole.unflatten(-1, (n_whole, size)).movedim(-2, 1)
        filled[:, n_whole:, ..., :n_left] = left.unsqueeze(1)
        return blocks

    def _unblocked(self, blocks: Tensor) -> Tensor:
        return blocks.movedim(1, -2).flatten(-2)[..., : self.n_bins]

    def _padded(self, n_bases: int) -> int:
        """The kernel takes bases five at a time, and a vector at a time."""
        return _rounded_up(_rounded_up(n_bases, 5), self._kernel.lanes)


def _rounded_up(count: int, step: int) -> int:
    return count + -count % step
