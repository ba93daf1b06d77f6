"""`lightning fit`, `validate`, `test` and `predict`."""

import logging
import re
import tempfile
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import yaml
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.errors import InputError, require
from lightning_posm.networks import storage
from lightning_posm.training import run_folder
from lightning_posm.training.callbacks import PredictionWriter, Throughput
from lightning_posm.training.dashboard import Dashboard
from lightning_posm.training.source_models import SourceModels

_NOISE = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*by the model summary",
    ".*smaller than the logging",
)
_PARSER_DETAIL = (
    r"Does not validate against any of the Union subtypes|(Subtypes|Errors|Given value( type)?):.*"
    r"|- Expected a <class 'NoneType'>|- Problem with given class_path.*"
)


def main(args: list[str]) -> None:
    warnings.filterwarnings("ignore", category=DeprecationWarning)  # of LightningCLI's calls to jsonargparse
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(
        lambda record: "Tip:" not in record.getMessage()
    )
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        try:
            _CLI(
                SourceModels,
                StemDataModule,
                subclass_mode_model=True,
                save_config_callback=None,
                seed_everything_default=0,
                trainer_defaults={"default_root_dir": "runs/default", "num_sanity_val_steps": 0},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_kwargs={"exit_on_error": False, "prog": "lightning"},
                args=_with_plain_configs(args, Path(scratch)),
            )
        except (ArgumentError, MisconfigurationException) as error:
            raise InputError(f"{_brief(error).rstrip('.!')}. See `lightning {args[0]} --help`.") from error


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in ("sources", "sample_rate", "multichannel"):
            parser.link_arguments(f"model.{name}", f"data.{name}", apply_on="instantiate")

    def _parse_ckpt_path(self) -> None:
        """Check the checkpoint early. LightningCLI would let its settings override the command line."""
        config = self.config[self.config.subcommand]
        self.root = Path(config.trainer.default_root_dir or "runs/default")
        if config.ckpt_path in ("last", "best"):
            path = self.root / run_folder.CHECKPOINTS / f"{config.ckpt_path}.ckpt"
            first_start = self.config.subcommand == "fit" and not path.exists()
            config.ckpt_path = None if first_start else str(path)
        if config.ckpt_path:
            storage.read_checkpoint(Path(config.ckpt_path))

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        config.trainer.default_root_dir = str(self.root)
        loggers = config.trainer.logger
        for logger in loggers if isinstance(loggers, list) else [loggers]:
            if hasattr(logger, "init_args") and str(logger.init_args.get("save_dir")) == ".":
                logger.init_args.save_dir = str(self.root)
        if self.subcommand != "fit" and not config.ckpt_path and not config.model.init_args.weights:
            logging.getLogger(__name__).warning("No --ckpt_path is given: the networks are untrained.")

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (ValueError, TypeError) as error:
            raise InputError(_brief(error)) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Add what every run has to the configured loggers, callbacks and plugins."""
        config, given = self.config[self.subcommand], self.config_init[self.subcommand].trainer
        text = self._parser(self.subcommand).dump(config, skip_none=False)
        callbacks = [run_folder.RunFolder(text, bool(config.ckpt_path)), Throughput(), Dashboard(), PredictionWriter()]
        if given.enable_checkpointing is not False:
            callbacks += run_folder.checkpoint_callbacks(self.root)
        return super().instantiate_trainer(
            logger=given.logger is not False and [run_folder.MetricsFile(self.root), *_listed(given.logger)],
            callbacks=[*callbacks, *_listed(given.callbacks)],
            plugins=[run_folder.SafeCheckpointIO(), *_listed(given.plugins)],
        )


def _listed(value: Any) -> list[Any]:
    return [] if value in (None, True) else value if isinstance(value, list) else [value]


def _with_plain_configs(args: list[str], scratch: Path) -> list[str]:
    """`args`, with each config file checked, and replaced by a copy that the parser can read in any locale."""
    args = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--config=") else [arg])]
    for index in range(1, len(args)):
        if args[index - 1] in ("--config", "-c"):
            path = Path(args[index])
            require(path.is_file(), f"{path}: no such config file. Check the path.")
            content = path.read_bytes()
            try:
                settings = yaml.safe_load(content)  # which decodes by the byte-order mark
            except yaml.YAMLError as error:
                raise InputError(f"{path} is not YAML in UTF-8 or UTF-16: {_brief(error)}") from error
            require(isinstance(settings, dict), f"{path} holds no settings. See configs/quick.yaml for an example.")
            if not content.isascii():
                args[index] = str(scratch / f"{index}.yaml")
                Path(args[index]).write_text(yaml.safe_dump(settings, sort_keys=False), encoding="ascii")
    return args


def _brief(error: BaseException) -> str:
    """Our own message if the parser has wrapped one, or else the parser's on one line."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    words = " ".join(re.sub(_PARSER_DETAIL, "", str(error)).split())
    return words if len(words) < 400 else f"{words[:200]} ... {words[-180:]}"
