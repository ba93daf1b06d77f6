"""Making full-size temporaries cheap on Linux, for a process that is ours: only the command line calls this."""

from functools import cache

import torch


@cache
def keep_freed_memory() -> None:
    """Let the next tensor reuse the last one's memory.

    glibc hands freed blocks back to the kernel unless it has seen a larger one freed, so each temporary of the
    iteration would fault its pages in anew: a quarter of the run time. Freeing one block of nearly its largest
    threshold (32 MiB), as any program may, ends that. The block is never touched, and no setting changes.
    """
    torch.empty(32_000_000, dtype=torch.uint8, device="cpu")
