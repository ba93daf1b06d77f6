"""`lightning fit`, `validate`, `test` and `predict`."""

import logging
import re
import tempfile
import warnings
from argparse import ArgumentError
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser

from lightning_posm import files
from lightning_posm.cli.configs import expand_home, with_plain_configs
from lightning_posm.cli.memory import keep_freed_memory
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.errors import InputError, require
from lightning_posm.training import adaptation, checkpointing, hardware, prediction, run_folder
from lightning_posm.training.base import TrainingStage
from lightning_posm.training.callbacks import Throughput
from lightning_posm.training.lightning_internals import CLIWithOwnCheckpoints
from lightning_posm.training.ranks import EndTogether
from lightning_posm.weights import storage
from lightning_posm.weights.classes import imported

_NOISE = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*by the model summary",
    ".*smaller than the logging",
    ".*resuming from a checkpoint that ended before the epoch",
    ".*in eval mode at the start",
    ".*callbacks used to create the checkpoint",
)
_PARSER_DETAIL = (
    r"Does not validate against any of the Union subtypes|(Subtypes|Errors|Given value( type)?):.*"
    r"|- Expected a <class 'NoneType'>|- Problem with given class_path.*"
)


def main(args: list[str]) -> None:
    keep_freed_memory()
    warnings.filterwarnings("ignore", category=DeprecationWarning)  # of LightningCLI's calls to jsonargparse
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(
        lambda record: "Tip:" not in record.getMessage()
    )
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(), ExitStack() as folder_locks:
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        try:
            _CLI(
                folder_locks,
                TrainingStage,
                StemDataModule,
                subclass_mode_model=True,
                save_config_callback=None,
                seed_everything_default=0,
                trainer_defaults={"default_root_dir": "runs/default", "num_sanity_val_steps": 0},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_kwargs={"exit_on_error": False, "prog": "lightning"},
                args=with_plain_configs(args, Path(scratch)),
            )
        except (ArgumentError, MisconfigurationException) as error:
            raise InputError(f"{_brief(error).rstrip('.!')}. See `lightning {args[0]} --help`.") from error


class _CLI(CLIWithOwnCheckpoints):
    def __init__(self, folder_locks: ExitStack, *classes: Any, **kwargs: Any) -> None:
        """`folder_locks` keeps other runs out of this run's folder until the command ends."""
        self.folder_locks, self.wandb_id, self.command = folder_locks, None, kwargs["args"][0]
        super().__init__(*classes, **kwargs)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, since each takes a while to build its parser."""
        return {self.command: super().subcommands()[self.command]}

    def before_fit(self) -> None:
        self._claim(self.root)

    def before_predict(self) -> None:
        self._claim(self.root / prediction.FOLDER)

    def _claim(self, folder: Path) -> None:
        if self.trainer.is_global_zero:
            self.folder_locks.enter_context(files.claimed(folder, "--trainer.default_root_dir"))

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        links = {"data_sources": "sources", "data_rate": "sample_rate", "multichannel": "multichannel"}
        for given, taken in links.items():
            parser.link_arguments(f"model.{given}", f"data.{taken}", apply_on="instantiate")

    def prepare_checkpoint(self) -> None:
        """Find the checkpoint, and check it early."""
        config = expand_home(self.config[self.config.subcommand])
        if isinstance(config.trainer.num_nodes, int):
            hardware.fit_to_machine(config.trainer, is_training=self.config.subcommand == "fit")
        self.root = Path(config.trainer.default_root_dir or "runs/default")
        is_alias = config.ckpt_path in ("last", "best")
        path = self.root / checkpointing.CHECKPOINTS / f"{config.ckpt_path}.ckpt" if is_alias else config.ckpt_path
        self.checkpoint_io = checkpointing.SafeCheckpointIO(may_be_missing=is_alias and self.config.subcommand == "fit")
        self.resuming = bool(path) and Path(path).exists()
        if path and not self.resuming and config.trainer.num_nodes > 1:  # the first node may have it
            logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(
                lambda record: not (self.checkpoint_io.found_none and "Restored" in record.getMessage())
            )
        elif not self.resuming and self.checkpoint_io.may_be_missing:
            path = None
        elif path:
            stored = storage.read_checkpoint(Path(path)).get("callbacks", {}).get("Dashboard", {})
            if self.config.subcommand == "fit" and re.fullmatch(r"[\w-]+", str(stored.get("wandb_id") or "")):
                self.wandb_id = stored["wandb_id"]
        config.ckpt_path = path and str(path)

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        config.trainer.default_root_dir = str(self.root)
        loggers = config.trainer.logger
        if isinstance(loggers, list):
            loggers = config.trainer.logger = _each_once(loggers)
        for logger in loggers if isinstance(loggers, list) else [loggers]:
            if hasattr(logger, "init_args") and str(logger.init_args.get("save_dir")) == ".":
                logger.init_args.save_dir = str(self.root)
        require(
            self.subcommand == "fit" or config.ckpt_path or config.model.init_args.weights,
            "The networks would be untrained. Give --ckpt_path, such as best, or --model.weights.",
        )
        _suit_to_recordings(config.model, config.data.recordings)
        self.saved_config = self.dumped(config)
        # The id is set after the config is saved, so that a new run from that config gets a new one.
        for logger in _listed(loggers or None):
            if "WandbLogger" in logger.class_path and not (logger.init_args.id or logger.init_args.version):
                logger.init_args.id = self.wandb_id

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (ValueError, TypeError) as error:
            raise InputError(_brief(error)) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Add what every run has to the configured loggers, callbacks and plugins."""
        config, given = self.config[self.subcommand], self.config_init[self.subcommand].trainer
        resumes_elsewhere = config.ckpt_path and config.trainer.num_nodes > 1 and not self.checkpoint_io.may_be_missing
        folder = run_folder.RunFolder(self.saved_config, self.resuming or bool(resumes_elsewhere), self.root)
        callbacks = [folder, Throughput(), EndTogether()]
        if given.enable_checkpointing is not False:
            callbacks += checkpointing.checkpoint_callbacks(self.root)
        return super().instantiate_trainer(
            logger=given.logger is not False and [run_folder.MetricsFile(self.root), *_listed(given.logger)],
            callbacks=[*callbacks, *_listed(given.callbacks)],
            plugins=[self.checkpoint_io, *_listed(given.plugins)],
        )


def _suit_to_recordings(model: Any, recordings: Path | None) -> None:
    """What this finds is saved in the run's config, so that the config can be used with other recordings."""
    given = model.init_args
    is_adaptation = issubclass(imported(model.class_path), adaptation.Adaptation)
    if recordings and is_adaptation and given.weights and not (given.sources or given.sample_rate):
        for name, value in adaptation.settings_for(Path(recordings), given.weights, given.trust_code).items():
            given[name] = value


def _each_once(loggers: list[Any]) -> list[Any]:
    """A run's saved config has its loggers, and the config that added them may be given again. The last one counts."""

    def identity(logger: Any) -> str:
        kind = str(logger.get("class_path"))
        return "wandb" if "WandbLogger" in kind else f"{kind} {logger.get('init_args.name')}"

    return list({identity(logger): logger for logger in loggers}.values())


def _listed(value: Any) -> list[Any]:
    return [] if value in (None, True) else value if isinstance(value, list) else [value]


def _brief(error: BaseException) -> str:
    """Our own message if the parser has wrapped one, or else the parser's on one line."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    words = " ".join(re.sub(_PARSER_DETAIL, "", str(error)).split())
    return words if len(words) < 400 else f"{words[:200]} ... {words[-180:]}"
