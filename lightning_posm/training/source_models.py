"""What both training stages share: the networks, their optimiser, and scoring by separation."""

import io
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import fsspec
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.cli import OptimizerCallable
from torch import Tensor, nn

from lightning_posm.bss import STFT, Instrument, PoSMIDLMA, Settings
from lightning_posm.bss.joint import distinct
from lightning_posm.data.mixtures import INSTRUMENTS, KnownMixture
from lightning_posm.errors import InputError, require
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.known import separate_known
from lightning_posm.networks import checkpoints, storage
from lightning_posm.networks.building import build_networks
from lightning_posm.networks.classes import defined_as
from lightning_posm.separator import Separator
from lightning_posm.training.divergence import StopOnDivergence
from lightning_posm.training.losses import network_loss
from lightning_posm.training.optimizer import Muon
from lightning_posm.training.resuming import Resuming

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
        full_rank: As `separation`, for more sources than microphones. Without it, the model refuses those.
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
        full_rank: Settings | None = None,
    ) -> None:
        super().__init__()
        self.sources = storage.source_names(INSTRUMENTS if sources is None else sources)
        require(set(self.sources) - {storage.REST}, "sources must name instruments, such as [vocals].")
        require(min(sample_rate, delta) > 0, "sample_rate and delta must be above 0.")
        require(warmup_steps >= 0 and 0 <= decay_share <= 1, "warmup_steps must be 0 or more, decay_share 0 to 1.")
        # `load_from_checkpoint` passes these as dicts.
        self.stft = STFT(**stft) if isinstance(stft, dict) else stft
        self.separation = Settings(**separation) if isinstance(separation, dict) else separation
        full_rank = Settings(**full_rank) if isinstance(full_rank, dict) else full_rank
        self.full_rank = full_rank and replace(full_rank, spatial="full_rank", ref_mic=self.separation.ref_mic)
        require(self.separation.ref_mic < 2, "separation.ref_mic must be 0 or 1: a pair has two microphones.")
        self.sample_rate, self.delta = sample_rate, delta
        self.make_optimizer, self.warmup_steps, self.decay_share = optimizer, warmup_steps, decay_share

        if weights:
            start = self._load(Path(weights), self.sources)
            require(list(start.networks) == self.sources, f"{weights} has no network named {self.sources[-1]!r}.")
            self.architecture = start.info.architecture
            self.networks = nn.ModuleList(start.networks.values()).train()
        else:
            self.architecture = storage.complete_architecture(
                network or DEFAULT_NETWORK, self.stft.n_bins, self.sources
            )
            self.networks = nn.ModuleList(build_networks(self.architecture, self.sources).values())
        self.info.check_limits()
        self._probe(self.networks[0])
        # In a plain dict, partners stay out of the optimiser, DDP, train mode and the checkpoint.
        self.partners = self._load(Path(partners), None).networks if partners else {}
        self.rows: list[dict[str, Any]] = []  # of the latest validation or test, one for each mixture and source
        # Plain values only, and no paths: a checkpoint loads with weights_only=True, on any machine.
        self.hparams.update(sources=self.sources, network=self.architecture, sample_rate=sample_rate, delta=delta)
        self.hparams.update(stft=asdict(self.stft), separation=asdict(self.separation))
        self.hparams.update(full_rank=self.full_rank and asdict(self.full_rank))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, hparams_file: Any = None, strict: Any = None, **kwargs: Any
    ) -> Self:
        """As Lightning's, but the file isn't trusted: Lightning sees only what `read_checkpoint` lets through."""
        is_open = hasattr(checkpoint_path, "read")
        origin = Path("The checkpoint" if is_open else str(checkpoint_path))
        with nullcontext(checkpoint_path) if is_open else fsspec.open(str(checkpoint_path)) as file:
            checkpoint = checkpoints.load_checkpoint(file, origin)
        header = checkpoint[storage.KEY]
        storage.networks_of(checkpoint, header["sources"], origin)  # refuses a class or a size that can't be right
        info = storage.ModelInfo.from_dict(header, origin)
        network = info.architecture | {"class_path": defined_as(info.architecture["class_path"])}
        header["architecture"] = network
        checked = {key: value for key, value in asdict(info).items() if key != "architecture"}
        checkpoint.setdefault("hyper_parameters", {}).update(checked, sources=header["sources"], network=network)
        torch.save(checkpoint, buffer := io.BytesIO())
        buffer.seek(0)
        kwargs["weights_only"] = True
        return super().load_from_checkpoint(buffer, map_location, hparams_file, strict, **kwargs)

    @property
    def info(self) -> storage.ModelInfo:
        return storage.ModelInfo(self.sample_rate, self.stft, self.architecture, self.separation, self.full_rank)

    @property
    def loss_scale(self) -> float:
        """What `16-mixed` multiplies the loss by, and so every gradient until the optimiser's step."""
        scaler = getattr(self._trainer and self.trainer.precision_plugin, "scaler", None)
        return scaler.get_scale() if scaler else 1.0

    @property
    def model(self) -> storage.Model:
        """What `export` would write now, with the partners."""
        networks = {name: partner.requires_grad_(False).to(self.device) for name, partner in self.partners.items()}
        return storage.Model(networks | dict(zip(self.sources, self.networks, strict=True)), self.info)

    def separator(self, sources: Sequence[str], n_mics: int | None = None, **changes: Any) -> PoSMIDLMA:
        """The separator for `sources` on `n_mics` (by default as many), around this run's networks."""
        settings = self.full_rank if self.full_rank and n_mics and n_mics < len(sources) else self.separation
        networks = self.model.networks
        return PoSMIDLMA([networks.get(name) for name in sources], stft=self.stft, **asdict(settings) | changes)

    def forward(self, waveform: Tensor, sources: Sequence[str]) -> Tensor:
        """(..., mics, samples) at `sample_rate` -> (..., sources, samples), by `separator` alone."""
        return self.stft.inverse(self.separator(sources, waveform.shape[-2])(self.stft(waveform)), waveform.shape[-1])

    def separate(self, mixture: KnownMixture) -> Tensor:
        """The stems that the exported model would give: the same stages, in full precision."""
        with torch.autocast(self.device.type, enabled=False):
            separator = Separator.around(self.model, mixture["sources"])
            return separate_known(separator, mixture, self.sample_rate, self.separation.ref_mic)

    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        torch.manual_seed(batch["seed"])  # dropout then follows the data, on every rank and after a resume

    def log_losses(self, losses: dict[str, Tensor]) -> None:
        self.log_dict({f"train/loss/{name}": loss for name, loss in losses.items()}, batch_size=1)
        self.log("train/loss", torch.stack(list(losses.values())).mean(), prog_bar=True, batch_size=1)

    def configure_callbacks(self) -> list[Callback]:
        return [StopOnDivergence(), Resuming()]

    def setup(self, stage: str) -> None:
        require(
            self.trainer.strategy.root_device.type != "mps",
            'Apple\'s GPU lacks the double precision that the separator needs. Give the Trainer accelerator="cpu".',
        )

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
        networks = distinct(self.networks)
        names = self.sources if len(networks) == len(self.sources) else ["shared"]
        for name, network in zip(names, networks, strict=True):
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

    def validation_step(self, batch: KnownMixture, batch_idx: int) -> None:
        if not batch:  # padding, on a rank that has run out of mixtures
            return
        sources, images = batch["sources"], batch["images"]
        references = images[:, self.separation.ref_mic]
        scores = metrics.score(self.separate(batch), references)
        mixture, targets = self.stft(references.sum(0)).abs(), self.stft(references).abs()
        for index, source in enumerate(sources):
            loss = math.nan
            if source in self.sources:
                network = self.networks[self.sources.index(source)]
                loss = float(network_loss(network, mixture, targets[index], self.delta, centre_only=False))
            labels = {"track": batch["track"], "condition": batch["condition"], "pair": "-".join(sources)}
            require(
                source not in self.sources or math.isfinite(loss),
                f"The {source} network has diverged: its output is not finite.",
            )
            values = {"sdr": float(scores.sdr[index]), "sdri": float(scores.sdri[index]), "loss": loss}
            self.rows.append({**labels, "source": source, **values})

    def on_validation_epoch_end(self) -> None:
        self._log_rows("val")

    def on_test_epoch_start(self) -> None:
        self.rows = []

    def test_step(self, batch: KnownMixture, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_rows("test")

    def predict_step(self, batch: KnownMixture, batch_idx: int) -> dict[str, Tensor]:
        """The stems by name."""
        return dict(zip(batch["sources"], self.separate(batch), strict=True)) if batch else {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[storage.KEY] = {**self.info.to_dict(), "sources": self.sources}
        checkpoint[storage.KEY]["joint"] = isinstance(self.networks[0], Instrument)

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
        require(
            all(value.isfinite().all() for value in checkpoint["state_dict"].values() if isinstance(value, Tensor)),
            "The checkpoint's weights are not finite: its run had diverged. Use an earlier one.",
        )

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
        model = storage.load_model(path.expanduser(), sources)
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
