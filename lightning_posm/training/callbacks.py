"""Callbacks that every run has: throughput, and ending on a signal."""

import signal
import sys
import threading
import time
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor


class Throughput(Callback):
    """Logs training examples a second over all ranks, and the share of the time spent waiting for data."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step_ended = time.perf_counter()  # a run that resumes within an epoch doesn't start it

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step_ended = time.perf_counter()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step_ended = time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.waited = time.perf_counter() - self.step_ended

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        now = time.perf_counter()
        seconds, self.step_ended = now - self.step_ended, now
        parts = batch["examples"].values() if isinstance(batch["examples"], dict) else batch["examples"]
        n_examples = sum(len(part if isinstance(part, Tensor) else part["images"]) for part in parts)
        pl_module.log("train/examples_per_second", trainer.world_size * n_examples / seconds, batch_size=1)
        pl_module.log("train/data_wait", self.waited / seconds, batch_size=1)


class EndOnSigterm(Callback):
    """Lightning's handler starts a broadcast, on which the ranks hang if one is in its backward pass."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def end(number: int, _: Any) -> None:
            if trainer.strategy.launcher:
                trainer.strategy.launcher.kill(number)
            sys.exit(128 + number)

        if trainer.world_size > 1 and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, end)
