"""What all training stages share: their networks, the separator around those, and their checkpoints."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from lightning_posm.bss import STFT, Instrument, PoSMIDLMA, Settings, SourceModel, SpatialModel
from lightning_posm.bss.sources.dnn import distinct
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.mixtures import INSTRUMENTS, KnownMixture, heard
from lightning_posm.errors import require
from lightning_posm.evaluation.chosen_metrics import choose_metrics
from lightning_posm.evaluation.known import PaperSystem, scores_of, separate_known
from lightning_posm.names import REST, source_names
from lightning_posm.separator import Separator
from lightning_posm.separator.separator import separator_around
from lightning_posm.training import starting
from lightning_posm.training.callbacks import Resuming, StopOnDivergence
from lightning_posm.training.dashboard import Dashboard
from lightning_posm.training.losses import network_loss
from lightning_posm.training.optimizer import Muon
from lightning_posm.training.prediction import PredictionWriter
from lightning_posm.training.validation import ValidationSteps
from lightning_posm.weights import Tuning, building, classes, storage
from lightning_posm.weights.header import COMPANIONS, KEY, ModelInfo

log = logging.getLogger(__name__)

DEFAULT_NETWORK = {"class_path": "lightning_posm.networks.ConvNetwork"}


class TrainingStage(ValidationSteps):
    """One network for each source, validated by separating multichannel mixtures.

    Args:
        sources: The instruments to train a network for. By default vocals, bass and drums.
        network: `class_path` and `init_args` of any module from magnitudes to standard deviations. By
            default, the compact convolutional network.
        weights: An exported folder, a checkpoint or owner/name on the hub to start from. Its architecture replaces
            `network`. "bundled" is the bundled model. If `sources` has names that a joint network lacks, or only names
            that were added to it, all its other names stay as they are.
        partners: An exported folder or a checkpoint with networks for sources that aren't trained here.
            Those that it lacks are left to NMF.
        sample_rate: Rate of the networks' audio. By default that of `weights`, or else 8000.
        stft: Their transform. By default that of `weights`, or else the paper's.
        separation: How validation separates. An exported model keeps these as its defaults. By default those of
            `weights`, or else the paper's.
        delta: Offset inside the Itakura-Saito loss.
        optimizer: Any torch optimiser.
        warmup_steps: Steps over which the learning rate rises from zero.
        decay_share: Last share of the run, over which the learning rate falls to zero.
        full_rank: As `separation`, for more sources than microphones. Without it, the model refuses those. It too
            comes from `weights`, unless `separation` is given.
        source_model: Your own, in place of the one that `separation` stands for. Its parameters are trained and
            exported too. By default that of `weights`, if it has one.
        spatial_model: The same for the spatial model.
        lr_scheduler: Any torch scheduler, stepped after each epoch in place of the warm-up and the decay.
        lr: The learning rate, in place of the optimiser's own. Lightning's tuner sets this.
        tuning: Numbers that suit these networks, which an exported model keeps. By default those of `weights`, or
            else neutral ones.
        trust_code: Import the modules of any classes that `weights` or `partners` name, which runs their code.
        metrics: More scores of validation and test: pesq, stoi, or a torchmetrics metric by its class path.
    """

    multichannel = False  # which training batches this stage needs
    preset_arguments: tuple[str, ...] = ()  # of a base class, which this class sets itself

    def __init__(
        self,
        sources: list[str] | None = None,
        network: dict[str, Any] | None = None,
        weights: str | Path | None = None,
        partners: Path | None = None,
        sample_rate: int | None = None,
        stft: STFT | None = None,
        separation: Settings | None = None,
        delta: float = 1e-5,
        optimizer: OptimizerCallable = Muon,
        warmup_steps: int = 0,
        decay_share: float = 0.0,
        full_rank: Settings | None = None,
        source_model: SourceModel | None = None,
        spatial_model: SpatialModel | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        lr: float | None = None,
        tuning: Tuning | None = None,
        trust_code: bool = False,
        metrics: list[str] | None = None,
        _companions: Any = None,  # from `load_from_checkpoint`: a `Model` with the checkpoint's companion networks
    ) -> None:
        super().__init__(optimizer, warmup_steps, decay_share, lr_scheduler, lr)
        self.sources = source_names(INSTRUMENTS if sources is None else sources)
        require(set(self.sources) - {REST}, "sources must name instruments, such as [vocals].")
        path = storage.resolve(weights, self.sources) if weights else None
        start = path and self.choose_start(storage.load_model(path, trust_code=trust_code))
        stored = start.info if start else ModelInfo(8000, STFT(), {}, Settings())
        self.sample_rate = stored.sample_rate if sample_rate is None else sample_rate
        require(min(self.sample_rate, delta) > 0, "sample_rate and delta must be above 0.")
        self.stft = _built(STFT, stft) or stored.stft
        self.separation = _built(Settings, separation) or stored.separation
        full_rank = _built(Settings, full_rank) or (None if separation else stored.full_rank)
        self.full_rank = full_rank and replace(full_rank, spatial="full_rank", ref_mic=self.separation.ref_mic)
        require(self.separation.ref_mic < 2, "separation.ref_mic must be 0 or 1: a pair has two microphones.")
        self.delta, self.given_tuning = delta, _built(Tuning, tuning)
        self.tuning: Tuning = self.given_tuning or stored.tuning

        if start and path:
            start = starting.at_transform(start, self.sources, self.sample_rate, self.stft, path)
        inherited = _companions or start or storage.Model({}, stored)
        self.full_band, self.quality = inherited.full_band, inherited.quality
        self.companion_architectures: dict[str, Any] = {
            "full_band": inherited.info.full_band,
            "quality": inherited.info.quality,
        }
        self.before_adaptation, self.adapted_to = inherited.before_adaptation, inherited.info.adapted_to
        self.terms, self.chosen_metrics = inherited.info.terms, choose_metrics(metrics or [])
        for companion in filter(None, (self.full_band, self.quality, self.before_adaptation)):
            companion.requires_grad_(False)
        given = {"source_model": source_model, "spatial_model": spatial_model}
        own = inherited.own_models({name: model for name, model in given.items() if model is not None}, in_place=True)
        self.source_model, self.spatial_model = own.get("source_model"), own.get("spatial_model")
        for name, model in own.items():
            self.companion_architectures[name] = classes.description_of(model.train())
        if start:
            self.architecture, networks = building.continued(start.networks, start.info.architecture, self.sources)
        else:
            self.architecture, networks = starting.new_networks(network or DEFAULT_NETWORK, self.sources, self.stft)
        self.networks = nn.ModuleList(networks).train()
        self.info.check_limits()
        starting.check_shape(self.networks[0], self.stft)
        # In a plain dict, partners stay out of the optimiser, DDP, train mode and the checkpoint.
        self.partners = self._load_partners(Path(partners), trust_code) if partners else {}
        # Plain values only, and no paths: a checkpoint loads with weights_only=True, on any machine.
        self.hparams.update(sources=self.sources, network=self.architecture, sample_rate=self.sample_rate, delta=delta)
        self.hparams.update(stft=asdict(self.stft), separation=asdict(self.separation))
        self.hparams.update(full_rank=self.full_rank and asdict(self.full_rank))
        self.hparams.update(warmup_steps=warmup_steps, decay_share=decay_share)

    def choose_start(self, loaded: storage.Model) -> storage.Model:
        """The networks that serve this run's sources. An adapted model has several."""
        start = loaded.for_sources(self.sources)
        if start is not loaded:
            log.warning("These weights are adapted to other names. The run starts from before that adaptation.")
        return start

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, hparams_file: Any = None, strict: Any = None, **kwargs: Any
    ) -> Self:
        """Load a checkpoint without trusting it: Lightning sees only what `starting.checked` lets through."""
        buffer, arguments = starting.checked(checkpoint_path, cls, kwargs)
        kwargs = arguments | kwargs | {"weights_only": True}
        return super().load_from_checkpoint(buffer, map_location, hparams_file, strict, **kwargs)

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            self.sample_rate,
            self.stft,
            self.architecture,
            self.separation,
            self.full_rank,
            tuning=self.tuning,
            adapted_to=self.adapted_to,
            terms=self.terms,
            **self.companion_architectures,
        )

    @property
    def data_sources(self) -> list[str]:
        """The names that the batches have."""
        return self.sources

    @property
    def own_models(self) -> dict[str, Any]:
        """The source model and the spatial model that were given, as arguments of `PoSMIDLMA`."""
        models = {"source_model": self.source_model, "spatial_model": self.spatial_model}
        return {name: model for name, model in models.items() if model is not None}

    def train_companion(self, name: str, **arguments: Any) -> None:
        """Train only the network `name`, full_band or quality. Unless `weights` had it, it gets `arguments`."""
        if getattr(self, name) is None:
            kind = COMPANIONS[name]
            setattr(self, name, kind(**arguments))
            path = f"lightning_posm.networks.{kind.__name__}"
            self.companion_architectures[name] = {"class_path": path, "init_args": arguments}
        self.requires_grad_(False)
        getattr(self, name).requires_grad_().train()

    def trained_modules(self) -> dict[str, nn.Module]:
        """The modules that learn.

        Each has its gradient clipped on its own, so that one's large gradient doesn't slow the others.
        """
        networks = distinct(self.networks)
        names = self.sources if len(networks) == len(self.sources) else ["shared"]
        own = {name: model for name, model in self.own_models.items() if any(True for _ in model.parameters())}
        return dict(zip(names, networks, strict=True)) | own

    @property
    def model(self) -> storage.Model:
        """What `export` would write now, with the partners."""
        networks = {name: partner.requires_grad_(False).to(self.device) for name, partner in self.partners.items()}
        if isinstance(first := self.networks[0], Instrument):  # which may know more names than are trained
            networks |= {name: Instrument(first.network, name) for name in first.network.instruments}
        networks |= dict(zip(self.sources, self.networks, strict=True))
        return storage.Model(
            networks,
            self.info,
            self.full_band,
            self.quality,
            before_adaptation=self.before_adaptation,
            **self.own_models,
        )

    def separator(self, sources: Sequence[str], n_mics: int | None = None, **changes: Any) -> PoSMIDLMA:
        """The separator for `sources` on `n_mics` (by default as many), around this run's networks."""
        settings = self.full_rank if self.full_rank and n_mics and n_mics < len(sources) else self.separation
        model = self.model
        networks = [model.network_for(name) for name in sources]
        core = PoSMIDLMA(
            networks, stft=self.stft, sample_rate=self.sample_rate, **asdict(settings) | self.own_models | changes
        )
        return core.quickest_on(n_mics or len(sources)) if settings is self.full_rank else core

    def forward(self, waveform: Tensor, sources: Sequence[str]) -> Tensor:
        """(..., mics, samples) at `sample_rate` -> (..., sources, samples), by `separator` alone."""
        return self.stft.inverse(self.separator(sources, waveform.shape[-2])(self.stft(waveform)), waveform.shape[-1])

    def separate(self, mixture: KnownMixture) -> Tensor:
        """The stems that `evaluate` gives for the exported model, in full precision.

        A run with the paper's settings is scored as the paper's system, and any other as `Separator`.
        """
        sources = mixture["sources"]
        separator: Separator | PaperSystem
        goes_beyond_the_paper = self.full_rank or self.full_band or self.own_models or self.adapted_to
        if self.separation.is_the_papers and not goes_beyond_the_paper:
            separator = PaperSystem(self.separator(sources), self.sample_rate)
        else:
            separator = separator_around(self.model, sources)
        with torch.autocast(self.device.type, enabled=False):
            return separate_known(separator, mixture, self.separation.ref_mic)

    def configure_callbacks(self) -> list[Callback]:
        return [StopOnDivergence(), Resuming(), Dashboard(), PredictionWriter()]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        require(
            self.trainer.strategy.root_device.type != "mps",
            'Apple\'s GPU lacks the double precision that the separator needs. Give the Trainer accelerator="cpu".',
        )
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, StemDataModule):
            needed = {"sample_rate": self.data_rate, "multichannel": self.multichannel}
            for name in needed if stage == "fit" else ["sample_rate"]:
                given = getattr(data, name)
                require(
                    given == needed[name],
                    f"The data module has {name}={given}, and {type(self).__name__} needs {needed[name]}.",
                )
            for name, network in zip(self.sources, self.networks, strict=True):
                require(
                    stage != "fit" or name not in data.solos or not building.is_kept_as_it_is(network),
                    f"{name} is known already, and can't learn from its solos while a new name is taught. "
                    f"Teach {name} first, in a run of its own, and give that run as --model.weights.",
                )

    def score(self, mixture: KnownMixture, stems: Tensor) -> list[dict[str, float]]:
        """Each source's `scores_of`, and the Itakura-Saito "loss" of its network on the mixture."""
        references = mixture["images"][:, self.separation.ref_mic]
        scores = scores_of(stems, mixture, self.separation.ref_mic, self.chosen_metrics)
        magnitude, targets = self.stft(heard(mixture)[self.separation.ref_mic]).abs(), self.stft(references).abs()
        rows = []
        for index, source in enumerate(mixture["sources"]):
            loss = math.nan
            if source in self.sources and self.data_rate == self.sample_rate:
                network = self.networks[self.sources.index(source)]
                loss = float(network_loss(network, magnitude, targets[index], self.delta, centre_only=False))
                require(math.isfinite(loss), f"The {source} network has diverged: its output is not finite.")
            rows.append(scores[index] | {"loss": loss})
        return rows

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        info = replace(self.info, scores=self.scores_by_step.get(self.global_step, {}))
        checkpoint[KEY] = {**info.to_dict(), "sources": self.sources}
        checkpoint[KEY]["joint"] = isinstance(self.networks[0], Instrument)
        objects = {"lr_scheduler": self.scheduler_factory, "loss": getattr(self, "given_loss", None)}
        checkpoint[KEY]["not_stored"] = [name for name, each in objects.items() if each is not None]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        starting.check_same_run(checkpoint, self.sources, self.info)
        stored = ModelInfo.from_dict(checkpoint[KEY], Path("The checkpoint"))
        self.tuning, self.adapted_to, self.terms = self.given_tuning or stored.tuning, stored.adapted_to, stored.terms
        if self.quality and not isinstance(checkpoint[KEY]["quality"], dict):  # it came with `weights` this time
            checkpoint["state_dict"] |= self.quality.state_dict(prefix="quality.")

    def _load_partners(self, path: Path, trust_code: bool) -> dict[str, nn.Module]:
        model = storage.load_model(path.expanduser(), trust_code=trust_code)
        starting.check_transform(model, self.sample_rate, self.stft, path)
        return model.networks


def _built(kind: Any, given: Any) -> Any:
    """`load_from_checkpoint` passes dataclasses as dicts."""
    return kind(**given) if isinstance(given, dict) else given
