"""Settings, tables, pictures and audio for Weights & Biases and TensorBoard. Scalars reach both through `self.log`."""

import tempfile
from dataclasses import asdict, is_dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger
from torch import Tensor

from lightning_posm import audio, names
from lightning_posm.data.mixtures import KnownMixture, heard
from lightning_posm.evaluation import metrics, plots
from lightning_posm.evaluation.known import PaperSystem, improvement_by_iteration
from lightning_posm.weights import storage

LISTENING_SECONDS = 10
TRAINER_SETTINGS = "max_epochs max_steps precision world_size gradient_clip_val accumulate_grad_batches".split()


class Dashboard(Callback):
    """Logs a run's settings, and after each validation shows one fixed mixture of each pair beside its references."""

    def __init__(self) -> None:
        self.wandb_id: str | None = None

    def state_dict(self) -> dict[str, Any]:
        """The command line reads this from a checkpoint, so that a resumed run goes on in the same wandb run."""
        return {"wandb_id": self.wandb_id}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                self.wandb_id = logger.experiment.id
            elif isinstance(logger, TensorBoardLogger):
                _forget_from(logger, trainer.global_step)
        self._log_settings(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn != "fit":
            self._log_settings(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._log_settings(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        loggers = [logger for logger in trainer.loggers if isinstance(logger, WandbLogger | TensorBoardLogger)]
        mixtures = getattr(getattr(trainer, "datamodule", None), "mixtures", {}).get("valid")
        if not loggers or not mixtures or not trainer.is_global_zero or trainer.sanity_checking:
            return
        figures, curves = {}, []
        sounds: dict[str, Tensor] = {}
        for mixture in mixtures.examples():
            pair, sources = "-".join(mixture["sources"]), names.numbered(mixture["sources"])
            powers, signals, points = _inspect(pl_module, mixture)
            seconds = mixture["images"].shape[-1] / mixture["sample_rate"]
            figures[f"spectrograms/{pair}"] = plots.spectrograms(powers, sources, pl_module.sample_rate, seconds)
            sounds |= {f"audio/{pair}/{name}": signal for name, signal in signals.items()}
            curves.append({"pair": pair, "track": mixture["track"], "label": "posm", "points": points})
        figures["val/sdri_by_iteration"] = plots.against_iteration(curves)

        step = max(trainer.global_step - 1, 0)  # where Lightning puts the validation's scalars
        for logger in loggers:
            _log_media(logger, figures, sounds, pl_module, step)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Log the best checkpoint's networks as an artifact that `--model` can use."""
        best = getattr(trainer.checkpoint_callback, "best_model_path", None)
        for logger in trainer.loggers:
            if best and isinstance(logger, WandbLogger) and trainer.is_global_zero:
                import wandb

                artifact = wandb.Artifact(f"model-{logger.experiment.id}", "model")
                with tempfile.TemporaryDirectory() as folder:
                    storage.save_model(storage.load_model(Path(best), trust_code=True), Path(folder))
                    artifact.add_dir(folder)
                    logger.experiment.log_artifact(artifact, aliases=["best"])

    def _log_settings(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        model = {"class": type(module).__name__, **module.hparams, **module.own_models}
        for optimizer in trainer.optimizers[:1]:
            model["optimizer"] = {"class": type(optimizer).__name__, **optimizer.defaults}
        datamodule = getattr(trainer, "datamodule", None)
        data = getattr(datamodule, "settings", {})
        of_trainer = {name: getattr(trainer, name) for name in TRAINER_SETTINGS}
        seed = getattr(datamodule, "seed", None)
        settings = _flattened({"model": model, "data": data, "trainer": of_trainer, "seed": seed})
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                _add_to_table_of_runs(logger, settings)
            else:
                logger.log_hyperparams(settings)


def _forget_from(logger: TensorBoardLogger, step: int) -> None:
    """Have TensorBoard drop what a killed run logged after its last checkpoint. Those steps are about to run again."""
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog

    logger.experiment.file_writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)


def _add_to_table_of_runs(logger: TensorBoardLogger, settings: dict[str, Any]) -> None:
    """That table shows only the metrics that are named here. Lightning's call would also log a made-up first value."""
    from torch.utils.tensorboard.summary import hparams

    for summary in hparams(settings, {"val/sdri": 0.0}):
        logger.experiment.file_writer.add_summary(summary)


def _flattened(value: Any, prefix: str = "") -> dict[str, Any]:
    """Nested settings as plain values under dotted names, as the command line has them."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, torch.nn.Module):
        plain = {key: each for key, each in vars(value).items() if key[0] != "_" and key != "training"}
        value = {"class": type(value).__name__, **plain, **dict(value.named_children())}
    if isinstance(value, dict) and value:
        parts = (_flattened(each, f"{prefix}{key}.") for key, each in value.items())
        return {name: each for part in parts for name, each in part.items()}
    return {prefix.rstrip("."): value if isinstance(value, bool | int | float | str) else str(value)}


def _log_media(logger: Logger, figures: dict[str, Any], sounds: dict[str, Tensor], module: Any, step: int) -> None:
    if isinstance(logger, WandbLogger):
        import wandb

        media: dict[str, Any] = {name: wandb.Image(figure) for name, figure in figures.items()}
        media |= {name: wandb.Audio(sound.numpy(), module.data_rate) for name, sound in sounds.items()}
        media["val/tracks"] = wandb.Table(["track", "pair", "source", "sdr", "sdri"], _by_track(module.rows))
        logger.log_metrics(media, step)
    elif isinstance(logger, TensorBoardLogger):
        for name, figure in figures.items():
            logger.experiment.add_figure(name, figure, step, close=False)
        for name, sound in sounds.items():
            logger.experiment.add_audio(name, sound, step, module.data_rate)


@torch.no_grad()
def _inspect(module: Any, mixture: KnownMixture) -> tuple[dict[str, Tensor], dict[str, Tensor], list[Any]]:
    """The powers to draw, in the networks' band. The signals to hear, and the improvement by iteration."""
    ref_mic, sources = module.separation.ref_mic, names.numbered(mixture["sources"])
    references = mixture["images"][:, ref_mic]
    stems = metrics.best_order(module.separate(mixture).cpu(), references, mixture["sources"])
    images, x, result = (
        audio.resample(each, mixture["sample_rate"], module.sample_rate).to(module.device)
        for each in (mixture["images"], heard(mixture), stems)
    )
    core = module.separator(mixture["sources"], images.shape[1])

    def power(waveform: Tensor) -> Tensor:
        return module.stft(waveform).abs().square()

    powers = {"mixture": power(x[ref_mic].expand_as(result))}
    powers |= core.fit(module.stft(x)).variances()
    powers |= {"result": power(result), "reference": power(images[:, ref_mic])}

    signals = torch.cat([heard(mixture)[ref_mic, None], stems, references])
    signals = signals[:, : LISTENING_SECONDS * mixture["sample_rate"]]
    signals = 0.95 * signals / (signals.abs().max() + 1e-12)
    labels = ["mixture", *sources, *(f"{name}-reference" for name in sources)]
    curve = improvement_by_iteration(
        PaperSystem(core, module.sample_rate), mixture, core.settings.n_inner, module.device
    )
    return powers, dict(zip(labels, signals, strict=True)), curve


def _by_track(rows: list[dict[str, Any]]) -> list[list[Any]]:
    """Means over the recording conditions."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["track"], row["pair"], row["source"]), []).append(row)
    return [
        [*key, *(fmean(row[name] for row in group) for name in ("sdr", "sdri"))]
        for key, group in sorted(groups.items())
    ]
