"""Ending all ranks of a run together, even those that wait in a collective and so run no Python handler."""

import os
import select
import signal
import socket
import sys
import threading
import time
from typing import Any

from lightning import Callback, LightningModule, Trainer

GRACE_SECONDS = 3.0  # A rank has this long to end by itself and remove its partial files.


class EndTogether(Callback):
    """Ends this rank soon after it gets SIGTERM or the process that started it has gone, and its children with it.

    Lightning's own handler starts a broadcast, on which the ranks hang if one is in its backward pass. A launcher such
    as srun or torchrun sends SIGTERM to all ranks once one has failed.
    """

    def __init__(self) -> None:
        self.done = threading.Event()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size == 1 or threading.current_thread() is not threading.main_thread():
            return

        def end(number: int, _: Any) -> None:
            _end_children(trainer)
            sys.exit(128 + number)

        signal.signal(signal.SIGTERM, end)
        # The interpreter writes each signal's number to this socket at once, whatever the main thread is doing.
        signals, self.wakeup = socket.socketpair()
        self.wakeup.setblocking(False)
        signal.set_wakeup_fd(self.wakeup.fileno())
        threading.Thread(target=self._watch, args=(trainer, signals), daemon=True).start()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        _end_children(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.done.set()
        if trainer.world_size > 1 and threading.current_thread() is threading.main_thread():
            signal.set_wakeup_fd(-1)

    def _watch(self, trainer: Trainer, signals: socket.socket) -> None:
        parent = os.getppid()
        while not self.done.is_set():
            is_told = bool(select.select([signals], [], [], 1.0)[0]) and signal.SIGTERM in signals.recv(64)
            # The first rank's parent may be a shell that a user has left.
            if is_told or (trainer.local_rank > 0 and os.getppid() != parent and not self.done.is_set()):
                _end_children(trainer)
                time.sleep(GRACE_SECONDS)
                os._exit(128 + signal.SIGTERM)


def _end_children(trainer: Trainer) -> None:
    """The other ranks of this node, where Lightning has started them from this one."""
    if trainer.strategy.launcher and trainer.local_rank == 0:
        trainer.strategy.launcher.kill(signal.SIGTERM)
