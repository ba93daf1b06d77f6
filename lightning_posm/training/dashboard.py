"""Tables, pictures and audio for Weights & Biases and TensorBoard. Scalars reach both through `self.log`."""

import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger
from torch import Tensor

from lightning_posm.data.mixtures import KnownMixture
from lightning_posm.evaluation import plots
from lightning_posm.evaluation.curves import improvement_by_iteration
from lightning_posm.networks import storage
from lightning_posm.training.source_models import SourceModels

LISTENING_SECONDS = 10


class Dashboard(Callback):
    """After each validation, shows one fixed mixture of each pair. Does nothing without one of the two loggers."""

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        loggers = [logger for logger in trainer.loggers if isinstance(logger, WandbLogger | TensorBoardLogger)]
        if not loggers or not trainer.is_global_zero or trainer.sanity_checking:
            return
        figures, curves = {}, []
        sounds: dict[str, Tensor] = {}
        for recording in trainer.datamodule.mixtures["valid"].examples():  # type: ignore[attr-defined]
            pair = "-".join(recording["sources"])
            powers, signals, points = _inspect(pl_module, recording)
            seconds = recording["images"].shape[-1] / pl_module.sample_rate
            figures[f"spectrograms/{pair}"] = plots.spectrograms(
                powers, recording["sources"], pl_module.sample_rate, seconds
            )
            sounds |= {f"audio/{pair}/{name}": signal for name, signal in signals.items()}
            curves.append({"pair": pair, "track": recording["track"], "label": "posm", "points": points})
        figures["val/sdri_by_iteration"] = plots.against_iteration(curves)

        step = max(trainer.global_step - 1, 0)  # where Lightning puts the validation's scalars
        for logger in loggers:
            if isinstance(logger, WandbLogger):
                import wandb

                media: dict[str, Any] = {name: wandb.Image(figure) for name, figure in figures.items()}
                media |= {name: wandb.Audio(sound.numpy(), pl_module.sample_rate) for name, sound in sounds.items()}
                media["val/tracks"] = wandb.Table(["track", "pair", "source", "sdr", "sdri"], _by_track(pl_module.rows))
                logger.log_metrics(media, step)
            else:
                for name, figure in figures.items():
                    logger.experiment.add_figure(name, figure, step, close=False)
                for name, sound in sounds.items():
                    logger.experiment.add_audio(name, sound, step, pl_module.sample_rate)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Log the best checkpoint's networks as an artifact that `--model` can use."""
        best = getattr(trainer.checkpoint_callback, "best_model_path", None)
        for logger in trainer.loggers:
            if best and isinstance(logger, WandbLogger) and trainer.is_global_zero:
                import wandb

                artifact = wandb.Artifact(f"model-{logger.experiment.id}", "model")
                with tempfile.TemporaryDirectory() as folder:
                    storage.save_model(storage.load_model(Path(best)), Path(folder))
                    artifact.add_dir(folder)
                    logger.experiment.log_artifact(artifact, aliases=["best"])


@torch.no_grad()
def _inspect(module: SourceModels, recording: KnownMixture) -> tuple[dict[str, Tensor], dict[str, Tensor], list[Any]]:
    """The powers to draw, the signals to hear, and the improvement by iteration."""
    images = recording["images"].to(module.device)
    separator = module.separator(recording["sources"], images.shape[1])
    mixture = images.sum(0)[module.separation.ref_mic]
    last = separator.fit(module.stft(images.sum(0)))
    result = separator.post_filter(last.stems(), spectrogram=module.stft(images.sum(0)))
    powers = {"mixture": module.stft(mixture).abs().square().expand(result.shape), **last.variances()}
    powers["result"] = result.abs().square()
    signals = torch.cat([mixture[None], module.stft.inverse(result, len(mixture))])
    signals = signals[:, : LISTENING_SECONDS * module.sample_rate].cpu()
    signals = 0.95 * signals / (signals.abs().max() + 1e-12)
    curve = improvement_by_iteration(separator, module.stft, images, separator.settings.n_inner)
    return powers, dict(zip(["mixture", *recording["sources"]], signals, strict=True)), curve


def _by_track(rows: list[dict[str, Any]]) -> list[list[Any]]:
    """Means over the recording conditions."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["track"], row["pair"], row["source"]), []).append(row)
    return [
        [*key, *(fmean(row[name] for row in group) for name in ("sdr", "sdri"))]
        for key, group in sorted(groups.items())
    ]
