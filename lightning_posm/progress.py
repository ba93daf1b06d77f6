"""Progress bars, on standard error and only where that is a terminal."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from lightning_posm.text import printable

T = TypeVar("T")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that sets the finished share, from 0 to 1."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True, emoji=False), transient=True) as progress:
        task = progress.add_task(escape(printable(description)), total=1)
        yield lambda share: progress.update(task, completed=share)


def track_progress(items: Sequence[T], description: str) -> Iterator[T]:
    with progress_bar(description) as advance:
        for index, item in enumerate(items, 1):
            yield item
            advance(index / len(items))
