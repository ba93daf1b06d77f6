"""Adapting a model to recordings that have no stems, by training it on new mixtures of its own stems."""

import logging
import math
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from lightning_posm.bss import Instrument
from lightning_posm.data.corpus import Track
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.errors import require
from lightning_posm.names import SPEECH
from lightning_posm.training import pseudo_labels
from lightning_posm.training.pseudo_labels import Teacher
from lightning_posm.training.starting import can_change_rate
from lightning_posm.training.through_separator import UnrolledTraining
from lightning_posm.training.validation import mean_scores
from lightning_posm.weights import Model, storage
from lightning_posm.weights.header import AdaptedTo

log = logging.getLogger(__name__)

TALK_RATE = 16000  # It halves a music model's window, which is too long for syllables.


class Adaptation(UnrolledTraining):
    """Self-training on `data.recordings`, which need no stems.

    A frozen copy of `weights` is the teacher. It separates the recordings, and the student trains on new mixtures of
    those stems. Validation scores mixtures of held-out stems, first before any training. A network that serves all
    instruments is also kept as it was, for line-ups with names that aren't in the recordings.

    Args:
        weights: The model to adapt: an exported folder, a checkpoint, owner/name on the hub, or "bundled".
        sources: The names to train. By default, all that the recordings hold. A name that `weights` lacks is added,
            and then only such names learn.
        sample_rate: By default that of `weights`. A `BandNetwork` can be trained at another.
    """

    def __init__(
        self,
        weights: str | Path | None = None,
        sources: list[str] | None = None,
        sample_rate: int | None = None,
        **kwargs: Any,
    ) -> None:
        require(weights or "_companions" in kwargs, "Give the model to adapt as --model.weights, such as bundled.")
        self.rate_to_move_to = sample_rate
        self.has_a_copy = False  # Whether the network from before this run is kept beside the one that learns.
        sources = sources or storage.sources_of(storage.resolve(weights, []))
        super().__init__(weights=weights, sources=sources, sample_rate=sample_rate, **kwargs)

    def choose_start(self, loaded: Model) -> Model:
        """Set the teacher aside. Where training would change a joint network's other names, keep those too."""
        self.teacher = loaded.copy().freeze()
        first = next(iter(loaded.networks.values()))
        if not isinstance(first, Instrument) or not set(self.sources) <= set(loaded.networks):
            return loaded
        self.has_a_copy = True
        earlier = nn.ModuleDict({"network": deepcopy(first.network)})
        if loaded.full_band:
            earlier["full_band"] = deepcopy(loaded.full_band)
        rate = self.rate_to_move_to if can_change_rate(loaded) else None
        info = replace(
            loaded.info,
            sample_rate=rate or loaded.info.sample_rate,
            adapted_to=[AdaptedTo([], loaded.info.sample_rate), *loaded.info.adapted_to],
        )
        return replace(loaded, info=info, before_adaptation=nn.ModuleList([earlier, *(loaded.before_adaptation or [])]))

    def corpus_of(self, recordings: Path, data: StemDataModule) -> list[Track]:
        """Have the teacher make a corpus of the recordings, and set `data` to mix the names that it holds."""
        folder, device = data.cache_dir / "separated", self.trainer.strategy.root_device
        teacher = Teacher(self.teacher, self.model.names, data.playing, folder, device)
        tracks = pseudo_labels.with_validation(teacher.tracks(recordings, self.global_rank, self.trainer.world_size))
        self.recorded = data.sources = sorted({name for track in tracks for name in track.stems})
        data.featured = [name for name in self.recorded if name in self.sources]
        found, wanted = ", ".join(self.recorded) or "nothing that the model knows", self.sources[0]
        require(
            data.featured,
            f"The recordings hold {found}, and no {wanted}. "
            f'Name the tracks after their players, or say what plays with --data.groups "[[{wanted},rest]]".',
        )
        data.groups = pseudo_labels.validation_groups(tracks, data.featured)
        require(
            data.groups, f"{recordings} holds too little sound to validate on. Give two minutes or more of each player."
        )
        if not self.full_rank:  # Without the full-rank model, every source needs a microphone.
            data.mics = None
            if data.scenes:
                layouts = tuple((count, max(count, mics)) for count, mics in data.scenes.layouts)
                data.scenes = replace(data.scenes, layouts=layouts)
        return tracks

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        require(hasattr(self, "recorded"), "Give the folder to learn from as --data.recordings.")
        for name, network in zip(self.sources, self.networks, strict=True):
            if name not in self.recorded and not isinstance(network, Instrument):
                network.requires_grad_(False)

    def on_fit_start(self) -> None:
        """A new run validates its start in full, as Lightning's sanity check."""
        self.trainer.num_sanity_val_steps = 0 if self.trainer.ckpt_path else math.inf

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if self.trainer.sanity_checking:
            self.sdri_at_start = mean_scores(self.rows, "val").get("val/sdri", math.nan)
        if not math.isnan(self.sdri_at_start):
            self.log("val/start/sdri", self.sdri_at_start, sync_dist=True)
        for step, scores in self.scores_by_step.items():
            self.scores_by_step[step] = {f"{name}, against the start's stems": each for name, each in scores.items()}

    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        """Put the adapted network to use. Before the first step it is unused, so that checkpoint equals `weights`."""
        super().on_train_batch_start(batch, batch_idx)
        if self.has_a_copy:
            self.adapted_to = [replace(self.adapted_to[0], sources=self.recorded), *self.adapted_to[1:]]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["sdri_at_start"] = self.sdri_at_start

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.sdri_at_start = float(checkpoint.get("sdri_at_start", math.nan))


def settings_for(recordings: Path, weights: str | Path, trust_code: bool = False) -> dict[str, Any]:
    """Arguments of `Adaptation` that suit what the recordings hold. Talk gets a speech model, or a shorter window."""
    model = storage.load_model(storage.resolve(weights, []), trust_code=trust_code)
    can_rise = can_change_rate(model) and model.info.sample_rate < TALK_RATE
    if not can_rise or not pseudo_labels.hold_talk(recordings, model):
        return {"sources": list(model.networks)}
    log.warning("These recordings hold talk, so the networks learn at %d Hz.", TALK_RATE)
    return {"sources": storage.sources_of(storage.resolve(weights, [SPEECH])), "sample_rate": TALK_RATE}
