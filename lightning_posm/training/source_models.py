"""What both training stages share: the networks, their optimiser, and scoring by separation."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.cli import OptimizerCallable
from torch import Tensor, nn

from lightning_posm.bss import STFT, PoSMIDLMA, Settings
from lightning_posm.data.mixtures import INSTRUMENTS, Recording
from lightning_posm.errors import InputError, require
from lightning_posm.evaluation import metrics
from lightning_posm.networks import storage
from lightning_posm.training.losses import network_loss
from lightning_posm.training.optimizer import Muon

DEFAULT_NETWORK = {"class_path": "lightning_posm.networks.ConvNetwork"}


class SourceModels(LightningModule):
    """One network for each source, validated by separating multichannel mixtures.

    Args:
        sources: The instruments to train a network for. By default vocals, bass and drums.
        network: `class_path` and `init_args` of any module from magnitudes to standard deviations. By
            default, the compact convolutional network.
        weights: An exported folder or a checkpoint to start from. Its architecture replaces `network`.
        partners: An exported folder or a checkpoint with networks for sources that aren't trained here.
            Those that it lacks are left to NMF.
        sample_rate: Rate of the networks' audio.
        stft: Their transform.
        separation: How validation separates. An exported model keeps these as its defaults.
        delta: Offset inside the Itakura-Saito loss.
        optimizer: Any torch optimiser.
        warmup_steps: Steps over which the learning rate rises from zero.
        decay_share: Last share of the run, over which the learning rate falls to zero.
    """

    multichannel = False  # which training batches this stage needs

    def __init__(
        self,
        sources: list[str] | None = None,
        network: dict[str, Any] | None = None,
        weights: Path | None = None,
        partners: Path | None = None,
        sample_rate: int = 8000,
        stft: STFT = STFT(),
        separation: Settings = Settings(),
        delta: float = 1e-5,
        optimizer: OptimizerCallable = Muon,
        warmup_steps: int = 0,
        decay_share: float = 0.0,
    ) -> None:
        super().__init__()
        self.sources = storage.source_names(INSTRUMENTS if sources is None else sources)
        require(self.sources and storage.REST not in self.sources, "sources must name instruments, such as [vocals].")
        require(min(sample_rate, delta) > 0, "sample_rate and delta must be above 0.")
        require(warmup_steps >= 0 and 0 <= decay_share <= 1, "warmup_steps must be 0 or more, decay_share 0 to 1.")
        # `load_from_checkpoint` passes these two as dicts.
        self.stft = STFT(**stft) if isinstance(stft, dict) else stft
        self.separation = Settings(**separation) if isinstance(separation, dict) else separation
        require(self.separation.ref_mic < 2, "separation.ref_mic must be 0 or 1: a pair has two microphones.")
        self.sample_rate, self.delta = sample_rate, delta
        self.make_optimizer, self.warmup_steps, self.decay_share = optimizer, warmup_steps, decay_share

        if weights:
            start = self._load(Path(weights), self.sources)
            self.architecture = start.info.architecture
            self.networks = nn.ModuleList(start.networks.values()).train()
        else:
            self.architecture = storage.complete_architecture(network or DEFAULT_NETWORK, self.stft.n_bins)
            self.networks = nn.ModuleList(storage.build_network(self.architecture) for _ in self.sources)
        self._probe(self.networks[0])
        # In a plain dict, partners stay out of the optimiser, DDP, train mode and the checkpoint.
        self.partners = self._load(Path(partners), None).networks if partners else {}
        self.rows: list[dict[str, Any]] = []  # of the latest validation or test, one for each mixture and source
        # Plain values only, and no paths: a checkpoint loads with weights_only=True, on any machine.
        self.hparams.update(sources=self.sources, network=self.architecture, sample_rate=sample_rate, delta=delta)
        self.hparams.update(stft=asdict(self.stft), separation=asdict(self.separation))

    @property
    def info(self) -> storage.ModelInfo:
        return storage.ModelInfo(self.sample_rate, self.stft, self.architecture, self.separation)

    def separator(self, sources: Sequence[str], **changes: Any) -> PoSMIDLMA:
        """The separator for `sources`, around this run's networks."""
        networks = {name: partner.requires_grad_(False).to(self.device) for name, partner in self.partners.items()}
        networks |= dict(zip(self.sources, self.networks, strict=True))
        return PoSMIDLMA([networks.get(name) for name in sources], stft=self.stft, **asdict(self.separation) | changes)

    def forward(self, waveform: Tensor, sources: Sequence[str]) -> Tensor:
        """(..., mics, samples) at `sample_rate` -> (..., sources, samples)."""
        return self.stft.inverse(self.separator(sources)(self.stft(waveform)), waveform.shape[-1])

    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        torch.manual_seed(batch["seed"])  # dropout then follows the data, on every rank and after a resume

    def log_losses(self, losses: dict[str, Tensor]) -> None:
        self.log_dict({f"train/loss/{name}": loss for name, loss in losses.items()}, batch_size=1)
        self.log("train/loss", torch.stack(list(losses.values())).mean(), prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.networks.parameters())
        n_steps = self.trainer.estimated_stepping_batches if self.decay_share else math.inf
        require(n_steps > 0, "decay_share needs an end to the run: set --trainer.max_epochs.")
        n_warmup, n_decay = self.warmup_steps, self.decay_share * n_steps if self.decay_share else 1

        def factor(step: int) -> float:
            return max(0.0, min(1.0, (step + 1) / (n_warmup + 1), (n_steps - step) / n_decay))

        return [optimizer], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clip each network on its own, so that one's large gradient doesn't slow the others."""
        for name, network in zip(self.sources, self.networks, strict=True):
            if gradient_clip_val and gradient_clip_algorithm == "value":
                nn.utils.clip_grad_value_(network.parameters(), gradient_clip_val)
            limit = gradient_clip_val if gradient_clip_algorithm != "value" else None
            norm = nn.utils.clip_grad_norm_(network.parameters(), limit or math.inf)
            self.log(f"train/grad_norm/{name}", norm, batch_size=1)
            for parameter in network.parameters():
                if parameter.grad is not None:  # an overflow costs one step, not the run
                    parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_validation_epoch_start(self) -> None:
        self.rows = []

    def validation_step(self, batch: Recording, batch_idx: int) -> None:
        if not batch:  # padding, on a rank that has run out of mixtures
            return
        sources, images = batch["sources"], batch["images"]
        references = images[:, self.separation.ref_mic]
        scores = metrics.score(self(images.sum(0), sources), references)
        mixture, targets = self.stft(references.sum(0)).abs(), self.stft(references).abs()
        for index, source in enumerate(sources):
            loss = math.nan
            if source in self.sources:
                network = self.networks[self.sources.index(source)]
                loss = float(network_loss(network, mixture, targets[index], self.delta, centre_only=False))
            labels = {"track": batch["track"], "condition": batch["condition"], "pair": "-".join(sources)}
            values = {"sdr": float(scores.sdr[index]), "sdri": float(scores.sdri[index]), "loss": loss}
            self.rows.append({**labels, "source": source, **values})

    def on_validation_epoch_end(self) -> None:
        self._log_rows("val")

    def on_test_epoch_start(self) -> None:
        self.rows = []

    def test_step(self, batch: Recording, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_rows("test")

    def predict_step(self, batch: Recording, batch_idx: int) -> dict[str, Tensor]:
        """The stems by name."""
        return dict(zip(batch["sources"], self(batch["images"].sum(0), batch["sources"]), strict=True)) if batch else {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[storage.KEY] = {**self.info.to_dict(), "sources": self.sources}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        info = storage.ModelInfo.from_dict(checkpoint.get(storage.KEY), Path("The checkpoint"))
        pairs = {
            "sources": (checkpoint[storage.KEY]["sources"], self.sources),
            "network": (info.architecture, self.architecture),
            "sample_rate": (info.sample_rate, self.sample_rate),
            "stft": (info.stft, self.stft),
        }
        for name, (stored, given) in pairs.items():
            require(stored == given, f"The checkpoint has {name} {stored}, not {given}. Use its run's config.yaml.")

    def _log_rows(self, prefix: str) -> None:
        """Log means over all ranks' rows: overall, by pair and by source."""
        if self.trainer.world_size > 1:
            gathered: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(gathered, self.rows)
            self.rows = [row for rows in gathered for row in rows]
        values = defaultdict(list)
        for row in self.rows:
            for measure in ("sdr", "sdri", "loss"):
                if not math.isnan(row[measure]):
                    for part in ("", f"/{row['pair']}", f"/{row['source']}"):
                        values[f"{prefix}/{measure}{part}"].append(row[measure])
        means = {name: fmean(numbers) for name, numbers in values.items()}
        means[f"{prefix}/silent_references"] = float(sum(math.isnan(row["sdr"]) for row in self.rows))
        means[f"{prefix}/scored_references"] = float(len(values[f"{prefix}/sdr"]))
        self.log(f"{prefix}/sdri", means.pop(f"{prefix}/sdri", math.nan), prog_bar=True, sync_dist=True)
        self.log_dict(dict(sorted(means.items())), sync_dist=True)

    def _load(self, path: Path, sources: Sequence[str] | None) -> storage.Model:
        model = storage.load_model(path, sources)
        require(
            (model.info.sample_rate, model.info.stft) == (self.sample_rate, self.stft),
            f"{path} is for {model.info.sample_rate} Hz and {model.info.stft}. Give this run the same.",
        )
        return model

    def _probe(self, network: nn.Module) -> None:
        """Find out now, not after the corpus is read, whether the network fits the STFT."""
        example = torch.ones(1, self.stft.n_bins, 16)
        problem = f"The network must keep the shape (..., {self.stft.n_bins} bins, frames)"
        try:
            with torch.no_grad():
                shape = network.eval()(example).shape
        except RuntimeError as error:
            raise InputError(f"{problem}: {error}") from error
        require(shape == example.shape, f"{problem}, but it turned {tuple(example.shape)} into {tuple(shape)}.")
        network.train()
