"""Resuming with the optimiser that is configured now, and at the very next batch."""

import logging
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from lightning_posm.errors import require

log = logging.getLogger(__name__)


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
        _set_place_in_epoch(checkpoint["loops"]["fit_loop"])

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


def _set_place_in_epoch(loop: dict[str, Any]) -> None:
    """Lightning would skip the rest of an epoch that was cut short, and with `max_steps` one after a whole epoch."""
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if batches["current"]["processed"] and not batches["is_last_batch"]:
        for counts in epochs.values():
            counts["processed"] = counts["completed"] = counts["started"] - 1
    elif epochs["current"]["processed"] == epochs["current"]["started"]:
        for counts in epochs.values():
            counts["completed"] = counts["processed"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
