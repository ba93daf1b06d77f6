"""What a training step does beside its loss: seeding, logging, clipping, and the optimiser with its schedule."""

import math
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.strategies import ParallelStrategy
from torch import Tensor, nn

from lightning_posm.bss.tensors import DependOn
from lightning_posm.errors import require
from lightning_posm.training.gradients import clip_gradient
from lightning_posm.training.lightning_internals import (
    gradient_scaler_of,
    is_logged_step,
    unscale_for_a_fused_optimizer,
)
from lightning_posm.training.optimizer import warm_up_and_decay


class TrainingSteps(LightningModule):
    """A base of `TrainingStage`. See that for the arguments."""

    sources: list[str]

    def __init__(
        self,
        optimizer: OptimizerCallable,
        warmup_steps: int,
        decay_share: float,
        lr_scheduler: LRSchedulerCallable | None,
        lr: float | None,
    ) -> None:
        super().__init__()
        require(warmup_steps >= 0 and 0 <= decay_share <= 1, "warmup_steps must be 0 or more, decay_share 0 to 1.")
        self.optimizer_factory, self.scheduler_factory, self.lr = optimizer, lr_scheduler, lr
        self.warmup_steps, self.decay_share = warmup_steps, decay_share

    def trained_modules(self) -> dict[str, nn.Module]:
        raise NotImplementedError

    def trained_parameters(self) -> list[nn.Parameter]:
        return list(
            dict.fromkeys(
                each for module in self.trained_modules().values() for each in module.parameters() if each.requires_grad
            )
        )

    @property
    def loss_scale(self) -> float:
        """What `16-mixed` multiplies the loss by, and so every gradient until the optimiser's step."""
        scaler = gradient_scaler_of(self)
        return scaler.get_scale() if scaler else 1.0

    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        torch.manual_seed(self.seed_of(batch))  # dropout then follows the data, on every rank and after a resume

    def seed_of(self, batch: dict[str, Any]) -> int:
        """The seed of all that is random in a step."""
        return int(batch.get("seed", self.global_step * self.trainer.world_size + self.global_rank))

    def finish_step(self, loss: Tensor, logged: dict[str, Tensor]) -> Tensor:
        """Log "loss", "snr" and "loss/<source>" as means over the ranks that have them, and return the `loss` to lower.

        DDP needs a gradient for every parameter in every step, so the loss is made to depend on all of them.
        """
        if is_logged_step(self.trainer):
            self._log_means(loss, logged)
        if isinstance(self.trainer.strategy, ParallelStrategy) or not loss.requires_grad:
            loss = DependOn.apply(loss, *self.trained_parameters())
        return loss

    def _log_means(self, loss: Tensor, logged: dict[str, Tensor]) -> None:
        names = ["loss", "snr", *(f"loss/{source}" for source in self.sources)]
        values = torch.stack([logged.get(name, loss.new_zeros(())).detach().float() for name in names])
        counts = values.new_tensor([name in logged for name in names])
        sums, counts = self.trainer.strategy.reduce(torch.stack([values, counts]), reduce_op="sum")
        for name, total, count in zip(names, sums, counts.tolist(), strict=True):
            if count:
                self.log(f"train/{name}", total / count, prog_bar=name == "loss", batch_size=1)
        self.log("train/lr", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=1)

    def make_optimizer(self, parameters: Any) -> torch.optim.Optimizer:
        optimizer = self.optimizer_factory(parameters)
        if self.lr is not None:
            for group in (optimizer.defaults, *optimizer.param_groups):
                group["lr"] = self.lr
        return optimizer

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.trained_parameters())
        if self.scheduler_factory:
            scheduler = self.scheduler_factory(optimizer)
            config = {"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", "val/loss"), "strict": False}
            return {"optimizer": optimizer, "lr_scheduler": config}
        n_steps = self.trainer.estimated_stepping_batches if self.decay_share else math.inf
        schedule = warm_up_and_decay(optimizer, self.warmup_steps, self.decay_share, n_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        unscale_for_a_fused_optimizer(self, optimizer)
        for name, network in self.trained_modules().items():
            norm = clip_gradient(network, gradient_clip_val, by_value=gradient_clip_algorithm == "value")
            if is_logged_step(self.trainer):
                self.log(f"train/grad_norm/{name}", norm, batch_size=1)
