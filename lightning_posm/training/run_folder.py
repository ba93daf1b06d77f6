"""What a run keeps under `default_root_dir`: its config, metrics.csv and checkpoints."""

import csv
import io
import logging
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from lightning_posm import files
from lightning_posm.training.checkpointing import CHECKPOINTS, SafeCheckpointIO, checkpoint_callbacks

log = logging.getLogger(__name__)

__all__ = ["CHECKPOINTS", "CONFIG", "METRICS", "MetricsFile", "RunFolder", "SafeCheckpointIO", "checkpoint_callbacks"]

CONFIG, METRICS = "config.yaml", "metrics.csv"


class RunFolder(Callback):
    """Saves the config. A new training run first moves its predecessor's files to `earlier-N`."""

    def __init__(self, config: str, resuming: bool) -> None:
        self.config, self.resuming = config, resuming

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            self._save(trainer, getattr(stage, "value", stage))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """By now the checkpoint has been accepted, so a run that is refused leaves the folder as it was."""
        self._save(trainer, "fit")

    def _save(self, trainer: Trainer, stage: str) -> None:
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        root = Path(trainer.default_root_dir)
        config = root / (CONFIG if stage == "fit" else f"{stage}-{CONFIG}")
        displaced = [config] if config.exists() and config.read_bytes() != self.config.encode() else []
        if stage == "fit" and not self.resuming:
            displaced = [path for path in (config, root / METRICS, root / CHECKPOINTS) if path.exists()]
        if displaced:
            earlier = next(path for n in count(1) if not (path := root / f"earlier-{n}").exists())
            earlier.mkdir()
            for path in displaced:
                path.rename(earlier / path.name)
            log.warning("Moved the earlier %s to %s.", ", ".join(path.name for path in displaced), earlier)
        files.write_text(config, self.config)


class MetricsFile(Logger):
    """metrics.csv. Lightning's CSVLogger would delete it when a run resumes in the same folder."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self.root = root

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.root)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        path, row = self.root / METRICS, {"step": step, **metrics}
        self.root.mkdir(parents=True, exist_ok=True)
        with path.open("a+", encoding="utf-8", newline="") as file:
            file.seek(0)
            reader = csv.DictReader(file)
            columns = list(reader.fieldnames or [])
            if set(row) <= set(columns):
                csv.DictWriter(file, columns).writerow(row)
                return
            rows: list[Mapping[str, Any]] = [*reader, row]
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys([*columns, *row])), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
        files.write_text(path, text.getvalue())
