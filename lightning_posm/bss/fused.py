"""Runs inner iterations in the C kernel, where no gradient is needed. `projection` and `full_rank` define them."""

import ctypes
import logging
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

from lightning_posm.bss import full_rank, kernel, nmf, spatial
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.state import State

log = logging.getLogger(__name__)

MOST_MICS, MOST_SOURCES, MOST_BASES = 8, 16, 200  # which bound its stack
TILE = 20  # as in job.h

_COUNTS = (
    "n_bins n_frames padded_frames n_sources n_mics n_bases padded_bases is_full_rank n_iterations n_unscaled n_threads"
)
_GUARDS = "floor lowest highest nmf_tiny load tiny sum_load covariance_load damping"
_ARRAYS = "mixture network in_use basis activation demixing mixing colouring covariances scratch"


class _Job(ctypes.Structure):
    _fields_ = [
        (name, kind)
        for names, kind in ((_COUNTS, ctypes.c_int64), (_GUARDS, ctypes.c_double), (_ARRAYS, ctypes.c_void_p))
        for name in names.split()
    ]


class Kernel(NamedTuple):
    library: ctypes.CDLL
    lanes: int

    @classmethod
    def open(cls, lanes: int) -> "Kernel":
        library = ctypes.CDLL(str(kernel.library(lanes)))
        library.scratch_size.restype = ctypes.c_int64
        return cls(library, lanes)


@cache
def load() -> Kernel | None:
    """The kernel with the widest vectors that this processor has."""
    widest = {"AVX512": 16, "AVX2": 8}.get(torch.backends.cpu.get_cpu_capability(), 4)
    for lanes in sorted((lanes for lanes in kernel.VARIANTS if lanes <= widest), reverse=True):
        try:
            return Kernel.open(lanes)
        except OSError:
            continue
    log.warning("Separating with torch alone, which is slower. For the fused kernel, install again with a C compiler.")
    return None


class Fused:
    """The kernel on one mixture, which it lays out in blocks of bins once."""

    def __init__(self, mixture: spatial.Mixture, settings: Settings) -> None:
        self.mixture, self.settings, self.is_full_rank = mixture, settings, settings.spatial == "full_rank"
        self.n_batch, self.n_bins, self.n_mics, self.n_frames = mixture.white.shape
        self.padded_frames = _rounded_up(self.n_frames, TILE)

    def takes(self, state: State) -> bool:
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or self.settings.compiled:
            return False
        if self.settings.nu or self.settings.pairwise:
            return False
        tensors = [self.mixture.outer, state.network_precision, *state.demixer, *(state.nmf or ())]
        if self.mixture.outer.dtype != torch.float32 or not all(
            _is_plain(each) for each in tensors if each is not None
        ):
            return False
        n_sources, n_bases = _sizes(state)
        shares_background = state.nmf and not self.settings.unscaled_nmf and self.n_mics > n_sources
        fits = self.n_mics == 2 if self.is_full_rank else self.n_mics <= MOST_MICS and not shares_background
        return fits and n_sources <= MOST_SOURCES and n_bases <= MOST_BASES and load() is not None

    def run(self, state: State, n_iterations: int, at_start: bool) -> State:
        """The state after so many inner iterations."""
        job, arrays = self._job(state, n_iterations, at_start), self._arrays(state)
        scratch = torch.empty(job.n_threads * self._kernel.library.scratch_size(ctypes.byref(job)), **_FLOATS)
        job.scratch = scratch.data_ptr()
        for item in range(self.n_batch):
            for name, array in arrays.items():
                setattr(job, name, array[item].data_ptr())
            self._kernel.library.iterate(ctypes.byref(job))
        return self._state(arrays, state)

    @cached_property
    def _kernel(self) -> Kernel:
        loaded = load()
        assert loaded
        return loaded

    @cached_property
    def _blocked_mixture(self) -> Tensor:
        if self.is_full_rank:
            return self._blocked(torch.view_as_real(self.mixture.white).permute(0, 2, 4, 3, 1), fill=0)
        return self._blocked(self.mixture.outer.movedim(1, -1), fill=0)

    def _job(self, state: State, n_iterations: int, at_start: bool) -> _Job:
        n_sources, n_bases = _sizes(state)
        sizes = self.n_bins, self.n_frames, self.padded_frames, n_sources, self.n_mics, n_bases, self._padded(n_bases)
        n_unscaled = n_iterations if self.settings.unscaled_nmf else int(at_start)
        guards = [spatial.COVARIANCE_LOAD[torch.float32], spatial.TINY]
        if self.is_full_rank:
            guards = [getattr(full_rank, name) for name in "MIXTURE_LOAD TINY SUM_LOAD COVARIANCE_LOAD DAMPING".split()]
        course = self.is_full_rank, n_iterations, n_unscaled, torch.get_num_threads()
        return _Job(*sizes, *course, nmf.FLOOR, *nmf.BOUNDS, nmf.TINY, *guards)

    def _arrays(self, state: State) -> dict[str, Tensor]:
        """Copies in the kernel's layout, which it updates in place."""
        (n_sources, n_bases), model = _sizes(state), state.nmf
        arrays = {"mixture": self._blocked_mixture, "in_use": torch.zeros(self.n_batch, n_sources, **_FLOATS)}
        if state.network_precision is not None:
            arrays["network"] = self._blocked(state.network_precision.mT, fill=1)
        if model:
            arrays["in_use"] += 1 if model.in_use is None else model.in_use.flatten()
            padding = (0, self._padded(n_bases) - n_bases, 0, self.padded_frames - self.n_frames)
            arrays["activation"] = pad(model.activation.mT, padding).clone(memory_format=torch.contiguous_format)
            arrays["basis"] = self._blocked(model.basis)
        if self.is_full_rank:
            return arrays | {"covariances": self._blocked(state.demixer.packed)}
        matrices = state.demixer._asdict() | {"colouring": self.mixture.colouring[:, self.settings.ref_mic]}
        return arrays | {name: self._blocked(torch.view_as_real(each).mT) for name, each in matrices.items()}

    def _state(self, arrays: dict[str, Tensor], before: State) -> State:
        model = before.nmf
        if model:
            activation = arrays["activation"][..., : self.n_frames, : model.basis.shape[-2]].mT
            model = nmf.build(self._unblocked(arrays["basis"]), activation, model.in_use)
        if self.is_full_rank:
            return State(full_rank.Covariances(self._unblocked(arrays["covariances"])), model, before.network_precision)
        matrices = (torch.complex(*self._unblocked(arrays[name]).unbind(-2)) for name in spatial.Demixer._fields)
        return State(spatial.Demixer(*matrices), model, before.network_precision)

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


_FLOATS: dict = {"dtype": torch.float32, "device": "cpu"}


def _sizes(state: State) -> tuple[int, int]:
    """Sources and bases."""
    return (state.nmf.basis.shape[1], state.nmf.basis.shape[2]) if state.nmf else (state.precision().shape[1], 0)


def _rounded_up(count: int, step: int) -> int:
    return count + -count % step


def _is_plain(tensor: Tensor) -> bool:
    """Whether it is memory on the CPU that nothing is differentiating."""
    if type(tensor) is not Tensor or not tensor.is_cpu or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return False
    return not (tensor.requires_grad and torch.is_grad_enabled()) and forward_ad.unpack_dual(tensor).tangent is None
