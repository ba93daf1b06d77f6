"""Ending a run that has diverged, before it can replace a good checkpoint."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_posm.errors import require

PATIENCE = 40  # steps in a row without a finite gradient. `16-mixed` skips some while it finds its scale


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
