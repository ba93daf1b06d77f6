"""What a run keeps under `default_root_dir`: its config, metrics.csv and checkpoints."""

import csv
import io
import logging
from collections.abc import Mapping, Sequence
from itertools import compress, count
from pathlib import Path
from typing import Any

from filelock import FileLock
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from lightning_posm import files
from lightning_posm.training.checkpointing import CHECKPOINTS

log = logging.getLogger(__name__)

CONFIG, METRICS, TENSORBOARD = "config.yaml", "metrics.csv", "tensorboard"


class RunFolder(Callback):
    """Saves the config. A new training run first moves its predecessor's files to `earlier-N`."""

    def __init__(self, config: str, resuming: bool, root: Path) -> None:
        self.config, self.resuming = config, resuming
        self.earlier_events = list(root.glob(f"{TENSORBOARD}/events.out.*"))  # before this run's logger opens its own

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            self._save(trainer, getattr(stage, "value", stage))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """By now the checkpoint has been accepted, so a run that is refused leaves the folder as it was."""
        self._save(trainer, "fit")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A killed run has logged steps after its last checkpoint. They run again, so their rows are moved aside."""
        path = Path(trainer.default_root_dir) / METRICS
        if not (trainer.is_global_zero and self.resuming and path.exists()):
            return
        with _locked(path):
            rows = list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))
            is_repeated = [
                not (row["step"] or "").isdecimal() or int(row["step"]) >= trainer.global_step for row in rows
            ]
            if any(is_repeated):
                _write_rows(_new_earlier_folder(path.parent) / METRICS, list(compress(rows, is_repeated)))
                _write_rows(path, [row for row, repeated in zip(rows, is_repeated, strict=True) if not repeated])

    def _save(self, trainer: Trainer, stage: str) -> None:
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        root = Path(trainer.default_root_dir)
        config = root / (CONFIG if stage == "fit" else f"{stage}-{CONFIG}")
        displaced = [config] if config.exists() and config.read_bytes() != self.config.encode() else []
        if stage == "fit" and not self.resuming:
            displaced = [
                path for path in (config, root / METRICS, root / CHECKPOINTS, *self.earlier_events) if path.exists()
            ]
        if displaced:
            earlier = _new_earlier_folder(root)
            for path in displaced:
                (earlier / path.relative_to(root)).parent.mkdir(exist_ok=True)
                path.rename(earlier / path.relative_to(root))
            moved = dict.fromkeys(path.relative_to(root).parts[0] for path in displaced)
            log.warning("Moved the earlier %s to %s.", ", ".join(moved), earlier)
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
        with _locked(path):
            with path.open("a+", encoding="utf-8", newline="") as file:
                file.seek(0)
                reader = csv.DictReader(file)
                columns = list(reader.fieldnames or [])
                if set(row) <= set(columns):
                    csv.DictWriter(file, columns).writerow(row)
                    return
                rows: list[Mapping[str, Any]] = [*reader, row]
            _write_rows(path, rows)


def _locked(path: Path) -> FileLock:
    """`validate` and `test` may log to the file of a run that is still training."""
    return FileLock(path.with_name(f".{path.name}.lock"))


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    columns = dict.fromkeys(["step", *(name for row in rows for name in row if name is not None)])
    writer = csv.DictWriter(text, list(columns), extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    files.write_text(path, text.getvalue())


def _new_earlier_folder(root: Path) -> Path:
    folder = next(path for n in count(1) if not (path := root / f"earlier-{n}").exists())
    folder.mkdir()
    return folder
