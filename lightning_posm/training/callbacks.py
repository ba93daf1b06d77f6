"""Callbacks that every run has: throughput, ending on a signal, and writing predictions."""

import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_posm import audio, files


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
        n_examples = sum(len(part if isinstance(part, Tensor) else part["images"]) for part in batch["examples"])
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


class PredictionWriter(Callback):
    """Writes `predictions/<track>/<sources> <condition>/`: the mixture, and a stem for each source."""

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        root = Path(trainer.default_root_dir)
        taken = {path.name for path in root.glob("predictions*")}
        names = ("predictions", *(f"predictions-{n + 2}" for n in range(len(taken))))
        self.folder = root / trainer.strategy.broadcast(next(name for name in names if name not in taken))

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch:
            with files.staged(self.folder / batch["track"] / f"{'-'.join(outputs)} {batch['condition']}") as stage:
                for name, samples in {"mixture": batch["images"].sum(0), **outputs}.items():
                    audio.write_wav(stage / f"{name}.wav", samples, pl_module.sample_rate)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.print(f"Wrote the stems to {self.folder}")
