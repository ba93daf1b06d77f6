"""Writing best.ckpt and last.ckpt, and reading a checkpoint on machines that share no disk."""

import io
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lightning_posm import files
from lightning_posm.errors import InputError
from lightning_posm.training.lightning_internals import NoCheckpoint, set_score_to_beat
from lightning_posm.weights import checkpoints

log = logging.getLogger(__name__)

CHECKPOINTS = "checkpoints"
SAVING_SHARE = 0.01  # At most this share of a run's time goes to saving.
LONG_EPOCH_SECONDS, STEPS_BETWEEN_LOOKS = 600, 100  # The ranks must agree on the time, which makes them wait.


def checkpoint_callbacks(root: Path) -> list[ModelCheckpoint]:
    """best.ckpt and last.ckpt. One callback for both would write the last only when it is the best."""
    common: dict[str, Any] = {"dirpath": root / CHECKPOINTS, "enable_version_counter": False}
    return [
        _OneFile(filename="best", monitor="val/sdri", mode="max", save_on_train_epoch_end=False, **common),
        _Last(filename="last", save_on_train_epoch_end=True, **common),
    ]


class _OneFile(ModelCheckpoint):
    """The score to beat is that of the file in the folder. The paths that a checkpoint remembers play no part."""

    @property
    def state_key(self) -> str:
        """Lightning refuses two callbacks with one key, and a user may add a `ModelCheckpoint` with our settings."""
        return f"lightning_posm.{self.filename}"

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        path = Path(str(self.dirpath), f"{self.filename}.ckpt")
        if self.monitor and trainer.ckpt_path:
            score = trainer.strategy.broadcast(self._score_of(path) if trainer.is_global_zero else None)
            if score is not None:
                set_score_to_beat(self, str(path), torch.tensor(score, device=pl_module.device))
        elif self.monitor and not math.isnan(pl_module.sdri_at_start):
            set_score_to_beat(self, str(path), torch.tensor(pl_module.sdri_at_start, device=pl_module.device))
            trainer.save_checkpoint(path, weights_only=False)

    def _score_of(self, path: Path) -> float | None:
        """A file that holds no score to compare with is moved aside."""
        if not path.exists():
            return None
        try:
            return float(checkpoints.read_checkpoint(path)["callbacks"][self.state_key]["best_model_score"])
        except (InputError, KeyError, TypeError):
            pass
        aside = next(each for n in count(1) if not (each := path.with_stem(f"{path.stem}-earlier-{n}")).exists())
        path.rename(aside)
        log.warning("Moved %s to %s: its score can't be compared with those to come.", path, aside.name)
        return None


class _Last(_OneFile):
    """Saves after an epoch if saving has taken little enough of the time, also within a long one, and at the end.

    A new best.ckpt waits in memory until then, so that both files are within that time and agree after a crash.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.saved_at, self.seconds_to_save = time.monotonic(), 0.0
        _hold_back(trainer, Path(str(self.dirpath), "best.ckpt"))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _hold_back(trainer, None)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        _hold_back(trainer, None)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        may_save = trainer.global_step % STEPS_BETWEEN_LOOKS == 0 and not trainer.is_last_batch
        if may_save and self._is_due(trainer, LONG_EPOCH_SECONDS):
            with self._timed():
                trainer.save_checkpoint(Path(str(self.dirpath), f"{self.filename}.ckpt"), weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_the_end = trainer.current_epoch + 1 == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if is_the_end or trainer.should_stop or self._is_due(trainer):
            with self._timed():
                super().on_train_epoch_end(trainer, pl_module)

    def _is_due(self, trainer: Trainer, least_seconds: float = 0.0) -> bool:
        wait = max(least_seconds, self.seconds_to_save / SAVING_SHARE)
        return trainer.strategy.broadcast(time.monotonic() - self.saved_at >= wait)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.saved_at = time.monotonic()
        self.seconds_to_save = self.saved_at - start


def _hold_back(trainer: Trainer, path: Path | None) -> None:
    if isinstance(plugin := trainer.strategy.checkpoint_io, SafeCheckpointIO):
        plugin.write_what_is_held()
        plugin.held_path = path


class SafeCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint only once the new one is whole and on its disk, and loads no pickled code.

    The first process reads a checkpoint for all, since only it writes them.

    Args:
        may_be_missing: Start afresh if the first process finds no checkpoint.
    """

    def __init__(self, may_be_missing: bool = False) -> None:
        super().__init__()
        self.may_be_missing, self.found_none = may_be_missing, False
        self.held_path: Path | None = None  # This file is written only before the next other one.
        self.held: dict[str, Any] | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if Path(path) == self.held_path:
            self.held = deepcopy(checkpoint)
        else:
            self.write_what_is_held()
            self._write(checkpoint, path)

    def write_what_is_held(self) -> None:
        checkpoint, self.held = self.held, None
        if checkpoint:
            self._write(checkpoint, self.held_path)

    def _write(self, checkpoint: dict[str, Any], path: Any) -> None:
        try:
            with files.staged_file(Path(path)) as partial, partial.open("wb") as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch's writer reports a short write as its own confusion
            cause = f" ({error.strerror})" if isinstance(error, OSError) else ""
            raise OSError(
                f"could not write {path}{cause}. Any earlier checkpoint is whole. Check the free space on the disk, "
                "then resume with --ckpt_path last."
            ) from error

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        path = Path(path)
        if not torch.distributed.is_initialized():
            return checkpoints.read_checkpoint(path)
        content = [path.read_bytes() if torch.distributed.get_rank() == 0 and path.is_file() else None]
        torch.distributed.broadcast_object_list(content)
        if content[0] is not None:
            return checkpoints.load_checkpoint(io.BytesIO(content[0]), path)
        if not self.may_be_missing:
            raise InputError(f"{path}: no such checkpoint on the first node. Copy it there.")
        self.found_none = True
        return NoCheckpoint()
