"""Opening the kernel's library."""

import ctypes
import logging
from functools import cache
from typing import NamedTuple

import torch

from lightning_posm import native

log = logging.getLogger(__name__)

FLOATS: dict = {"dtype": torch.float32, "device": "cpu"}


class Kernel(NamedTuple):
    library: ctypes.CDLL
    lanes: int

    @classmethod
    def open(cls, lanes: int) -> "Kernel":
        library = ctypes.CDLL(str(native.library(lanes)))
        library.scratch_size.restype = ctypes.c_int64
        return cls(library, lanes)


@cache
def load() -> Kernel | None:
    """The kernel with the widest vectors that this processor has."""
    widest = {"AVX512": 16, "AVX2": 8}.get(torch.backends.cpu.get_cpu_capability(), 4)
    for lanes in sorted((lanes for lanes in native.VARIANTS if lanes <= widest), reverse=True):
        try:
            return Kernel.open(lanes)
        except OSError:
            continue
    log.warning(
        "Separating with torch alone, which is slower: the fused kernel isn't built, or the updates that it mirrors "
        "were edited since. To build it, install again with a C compiler."
    )
    return None


def fields(counts: str, guards: str, arrays: str) -> list[tuple[str, type]]:
    """The fields of a C structure that has these names in this order."""
    kinds = ((counts, ctypes.c_int64), (guards, ctypes.c_double), (arrays, ctypes.c_void_p))
    return [(name, kind) for names, kind in kinds for name in names.split()]
