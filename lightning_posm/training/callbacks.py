"""Callbacks that every run has: throughput, ending on divergence, and resuming with today's optimiser."""

import logging
import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from lightning_posm.errors import require
from lightning_posm.training.lightning_internals import set_place_in_epoch

PATIENCE = 40  # steps in a row without a finite gradient. `16-mixed` skips some while it finds its scale
log = logging.getLogger(__name__)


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


class StopOnDivergence(Callback):
    """Checks the loss, the gradients and the weights after every step, on all ranks together."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.n_skipped: Tensor | int = 0

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        gradients = [parameter.grad for parameter in pl_module.parameters() if parameter.grad is not None]
        self.n_skipped = (self.n_skipped + 1) * _any_not_finite(gradients) if gradients else 0

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        faults = {
            "the loss is": _any_not_finite([outputs["loss"]] if outputs else []),
            "the weights are": _any_not_finite(list(pl_module.parameters())),
            f"for {PATIENCE} steps the gradients were": torch.as_tensor(self.n_skipped) >= PATIENCE,
        }
        counts = torch.stack([fault.to(pl_module.device) for fault in faults.values()]).float()
        for words, count in zip(faults, trainer.strategy.reduce(counts, reduce_op="sum").tolist(), strict=True):
            require(
                not count,
                f"Training diverged at step {trainer.global_step}: {words} not finite. The checkpoints are from before "
                "that. Resume with a lower learning rate, or with --trainer.precision 32.",
            )


def _any_not_finite(tensors: list[Tensor]) -> Tensor:
    peaks = [torch.linalg.vector_norm(each.detach(), torch.inf).float() for each in tensors if each.numel()]
    return ~torch.stack(peaks).isfinite().all() if peaks else torch.tensor(False)


class Resuming(Callback):
    """Applies changed settings of the optimiser, which Lightning would overwrite, and refuses another optimiser."""

    def __init__(self) -> None:
        self.configured: dict[str, Any] = {}

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["optimizer_name"] = type(trainer.optimizers[0]).__name__ if trainer.optimizers else None

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            return
        restart = "To start afresh from its weights, give it as --model.weights."
        require(checkpoint.get("optimizer_states"), f"The checkpoint holds no optimiser, so it can't resume. {restart}")
        stored, fresh = checkpoint["optimizer_states"][0], _after_one_step(pl_module.make_optimizer)
        name, stored_name = type(fresh).__name__, checkpoint.get("optimizer_name")
        kept = dict(next(iter(stored["state"].values()), ())).keys()
        keeps_the_same = not kept or kept == next(iter(fresh.state.values()), {}).keys()  # nothing before a first step
        require(
            stored_name in (None, name) and keeps_the_same,
            f"The checkpoint's optimizer ({stored_name or 'unnamed'!s:.40}, which keeps {', '.join(kept):.80}) isn't "
            f"the configured {name}. Use its run's config.yaml. {restart}",
        )
        self.configured = {key: value for key, value in fresh.param_groups[0].items() if key != "params"}
        set_place_in_epoch(checkpoint)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.configured:
            return
        group = trainer.optimizers[0].param_groups[0]
        stored = group | {"lr": group.get("initial_lr", group["lr"])}
        for key, value in self.configured.items():
            if key in stored and stored[key] != value and trainer.is_global_zero:
                log.warning("The optimizer's %s changes from the checkpoint's %s to %s.", key, stored[key], value)
        group.update(self.configured, initial_lr=self.configured["lr"])
        for config in trainer.lr_scheduler_configs:
            if isinstance(schedule := config.scheduler, torch.optim.lr_scheduler.LambdaLR):  # its end may have moved
                schedule.base_lrs = [group["initial_lr"]]
                group["lr"] *= schedule.lr_lambdas[0](schedule.last_epoch)
        self.configured = {}


def _after_one_step(make_optimizer: Any) -> torch.optim.Optimizer:
    """The optimiser on a stand-in, to see what state it keeps."""
    parameter = torch.nn.Parameter(torch.ones(2, 2))
    parameter.grad = torch.ones(2, 2)
    optimizer = make_optimizer([parameter])
    optimizer.step(lambda: torch.zeros(()))
    return optimizer
