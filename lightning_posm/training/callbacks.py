"""Callbacks that every run has: throughput, ending on divergence, and resuming with today's optimiser."""

import logging
import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from lightning_posm.errors import require
from lightning_posm.training.lightning_internals import is_logged_step, set_place_in_epoch

PATIENCE = 40  # So many steps in a row may lack a finite gradient. `16-mixed` skips some while it finds its scale.
NEVER = 2**62  # No step has this number.
log = logging.getLogger(__name__)


class Throughput(Callback):
    """Logs training examples a second over all ranks, and the share of the time spent loading and mixing them.

    Both are means over the steps since the last log, since only a logged step waits for a GPU to finish.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.seconds = self.waited = self.n_examples = 0.0
        self.step_ended = time.perf_counter()  # a run that resumes within an epoch doesn't start it

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step_ended = time.perf_counter()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step_ended = time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.waited += time.perf_counter() - self.step_ended

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        now = time.perf_counter()
        self.seconds, self.step_ended = self.seconds + now - self.step_ended, now
        parts = batch["examples"].values() if isinstance(batch["examples"], dict) else batch["examples"]
        self.n_examples += sum(len(part if isinstance(part, Tensor) else part["images"]) for part in parts)
        if is_logged_step(trainer):
            pl_module.log(
                "train/examples_per_second", trainer.world_size * self.n_examples / self.seconds, batch_size=1
            )
            pl_module.log("train/data_wait", self.waited / self.seconds, batch_size=1)
            self.seconds = self.waited = self.n_examples = 0.0


class StopOnDivergence(Callback):
    """Checks the loss, the gradients and the weights after every step, on the device.

    The ranks read the findings together when they log, and before they validate or save.
    """

    FAULTS = ("the loss is", "the weights are", f"for {PATIENCE} steps the gradients were")

    def __init__(self) -> None:
        self.first_steps: Tensor | None = None  # at which each of the faults was seen, since the last look

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.n_skipped = torch.zeros((), device=pl_module.device)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        gradients = [parameter.grad for parameter in pl_module.parameters() if parameter.grad is not None]
        self.n_skipped = (self.n_skipped + 1) * self._any_not_finite(gradients)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        checked = [outputs["loss"]] if outputs else [], list(pl_module.parameters())
        faults = torch.stack([*map(self._any_not_finite, checked), self.n_skipped >= PATIENCE])
        steps = torch.full_like(faults, NEVER, dtype=torch.long).masked_fill(faults, trainer.global_step)
        self.first_steps = steps if self.first_steps is None else self.first_steps.minimum(steps)
        if is_logged_step(trainer):
            self._look(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._look(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._look(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._look(trainer)

    def _look(self, trainer: Trainer) -> None:
        if self.first_steps is None:
            return
        steps, self.first_steps = trainer.strategy.reduce(self.first_steps, reduce_op="min").tolist(), None
        require(
            min(steps) == NEVER,
            f"Training diverged at step {min(steps)}: {self.FAULTS[steps.index(min(steps))]} not finite. "
            "The checkpoints are from before that. Resume with a lower learning rate, or with --trainer.precision 32.",
        )

    @torch.no_grad()
    def _any_not_finite(self, tensors: list[Tensor]) -> Tensor:
        filled = [each for each in tensors if each.numel()]
        peaks = torch._foreach_norm(filled, torch.inf) if filled else [self.n_skipped]
        return ~torch.stack(peaks).isfinite().all()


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
