"""All that touches Lightning's private state. Check this file before raising Lightning's bound in pyproject.toml."""

from typing import Any

import lightning
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from torch import Tensor


class CLIWithOwnCheckpoints(LightningCLI):
    """LightningCLI would load a checkpoint itself, and let its settings override the command line."""

    def prepare_checkpoint(self) -> None:
        """Is called once the arguments are parsed, in place of that."""
        raise NotImplementedError

    def _parse_ckpt_path(self) -> None:
        self.prepare_checkpoint()

    def dumped(self, config: Any) -> str:
        """The subcommand's whole config as YAML."""
        return self._parser(self.subcommand).dump(config, skip_none=False)


class NoCheckpoint(dict[str, Any]):
    """Lightning restores nothing from a checkpoint that is false, but first asks for its version."""

    def __init__(self) -> None:
        super().__init__({"pytorch-lightning_version": lightning.__version__})

    def __bool__(self) -> bool:
        return False


def is_logged_step(trainer: Trainer) -> bool:
    """Whether the loggers take this training step, or it ends an epoch. Only such a step may wait for the device."""
    return trainer._logger_connector.should_update_logs or trainer.is_last_batch


def gradient_scaler_of(module: LightningModule) -> Any:
    """That of `16-mixed`, or None. The module may have no trainer."""
    return getattr(module._trainer and module.trainer.precision_plugin, "scaler", None)


def unscale_for_a_fused_optimizer(module: LightningModule, optimizer: Any) -> None:
    """Lightning leaves that to its step. By then the clipping would have hidden any overflow from the scaler."""
    scaler = gradient_scaler_of(module)
    if scaler and getattr(optimizer, "_step_supports_amp_scaling", False):
        scaler.unscale_(optimizer)


def set_score_to_beat(callback: ModelCheckpoint, path: str, score: Tensor) -> None:
    """Make the callback go on as if it had written the file `path` with this score."""
    callback.best_model_path = callback.kth_best_model_path = path
    callback.best_model_score = callback.kth_value = score
    callback.best_k_models = {path: score}


def set_place_in_epoch(checkpoint: dict[str, Any]) -> None:
    """Lightning would skip the rest of an epoch that was cut short, and with `max_steps` one after a whole epoch."""
    loop = checkpoint["loops"]["fit_loop"]
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if batches["current"]["processed"] and not batches["is_last_batch"]:
        for counts in epochs.values():
            counts["processed"] = counts["completed"] = counts["started"] - 1
    elif epochs["current"]["processed"] == epochs["current"]["started"]:
        for counts in epochs.values():
            counts["completed"] = counts["processed"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
