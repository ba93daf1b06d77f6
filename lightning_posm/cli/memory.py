"""Making full-size temporaries cheap on Linux, for a process that is ours: only the command line calls these."""

import ctypes
import mmap
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # of malloc.h
LARGEST = 2**31 - 1
MOST_RESIDENT_BYTES = 2.8e9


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


def release_surplus_memory() -> None:
    """Hand freed pages back once the process is large. Small blocks that stay in use make its heap grow over time."""
    if platform.libc_ver()[0] == "glibc":
        with suppress(OSError):  # where /proc isn't mounted
            if int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE > MOST_RESIDENT_BYTES:
                ctypes.CDLL(None).malloc_trim(0)
