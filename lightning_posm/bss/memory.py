"""Making full-size temporaries cheap on Linux, for a process that is ours: only the command line calls this."""

import ctypes
import platform
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # of malloc.h
LARGEST = 2**31 - 1


@cache
def keep_freed_memory() -> None:
    """Let the next tensor reuse the last one's memory.

    glibc hands large freed blocks back to the kernel, so each temporary would fault its pages in anew: a quarter of the
    run time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, LARGEST)
