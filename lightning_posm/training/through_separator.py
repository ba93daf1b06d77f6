"""Training the networks through the separator, with any loss. `FineTuning` and `UnrolledTraining` are its presets."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_posm.bss import PoSMIDLMA
from lightning_posm.errors import require
from lightning_posm.names import REST
from lightning_posm.separator.filters.bleed import close_separator
from lightning_posm.training.base import TrainingStage
from lightning_posm.training.examples import mixtures_and_references
from lightning_posm.training.gradients import clip_gradient_per_bin
from lightning_posm.training.separation_losses import FinalSNR, LossAfterEachUpdate, SeparationLoss, Target


class SeparatorTraining(TrainingStage):
    """Separates each multichannel example, and lowers a `loss` of its iterations.

    An example with more sources than microphones is separated by `full_rank`, and any other by `separation`.

    Args:
        loss: What is lowered. By default, the negative SNR of the last iteration's stems.
        n_outer: Each example gets a number of network updates from this range.
        backprop_outer: Gradients go through this many of the last updates, and memory grows no further.
    """

    multichannel = True

    def __init__(
        self,
        loss: SeparationLoss | None = None,
        n_outer: tuple[int, int] = (3, 6),
        backprop_outer: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require(1 <= n_outer[0] <= n_outer[1], f"n_outer must be a rising range from 1 or more, not {n_outer}.")
        require(backprop_outer >= 1, f"backprop_outer must be 1 or more, not {backprop_outer}.")
        require(self.separation.network_weight, "With alpha 1 the networks play no part and can't train. Lower it.")
        self.loss = loss or FinalSNR()
        self.given_loss = None if "loss" in self.preset_arguments else loss
        self.n_outer, self.backprop_outer = (n_outer[0], n_outer[1]), backprop_outer
        self.hparams.update(n_outer=list(n_outer), backprop_outer=backprop_outer)

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        examples = batch["examples"]
        require(
            all(isinstance(each, dict) for each in examples),
            "This stage needs multichannel examples. See docs/training.md.",
        )
        same_on_every_rank = np.random.default_rng(self.global_step)  # so that none waits for another
        n_outer = same_on_every_rank.integers(*self.n_outer, len(examples), endpoint=True).tolist()
        values = defaultdict(list)
        for n, example in enumerate(examples):
            for name, value in self._losses(example, n_outer[n], self.seed_of(batch) + n).items():
                values[name].append(value)
        means = {name: torch.stack(each).mean() for name, each in values.items()}
        return self.finish_step(means["loss"], means)

    def _losses(self, example: dict[str, Any], n_outer: int, seed: int) -> dict[str, Tensor]:
        rng = np.random.default_rng(seed)
        sources, tracks = example["sources"], example.get("tracks")
        mixture, references = mixtures_and_references(example, self.separation.ref_mic)
        if tracks:  # every track is brought to the same level
            level = mixture.std(-1, keepdim=True) + 1e-4 * mixture.std((1, 2), keepdim=True) + 1e-20
            mixture, references = mixture / level, references / level
            sources, networks = [sources[n] for n in tracks], self.model.networks
            separator = close_separator(
                [networks.get(name) for name in sources], tracks, min(n_outer, self.tuning.close_updates or n_outer)
            )
        else:
            separator = self._array_separator(sources, mixture.shape[1], n_outer, seed, rng)
        target = Target(
            sources,
            references,
            self.stft,
            self.model.networks,
            self.separation.wiener_leak,
            bool(tracks),
            rng,
            self.global_step,
        )
        with clip_gradient_per_bin(self.networks if self.loss.reaches_the_spatial_model else (), self.loss_scale):
            return self.loss(separator.iterate(self.stft(mixture), every=False), target)

    def _array_separator(
        self, sources: list[str], n_mics: int, n_outer: int, seed: int, rng: np.random.Generator
    ) -> PoSMIDLMA:
        changes = {"n_outer": n_outer, "backprop_outer": self.backprop_outer, "seed": seed}
        with_rest, without = self.loss.full_rank_shares
        takes_full_rank = n_mics == 2 and rng.random() < (with_rest if REST in sources else without)
        separator = self.separator(sources, n_mics - takes_full_rank)
        return separator.with_fixed_alpha(**changes | self.loss.settings(n_outer))


class FineTuning(SeparatorTraining):
    """Trains the networks together through `PoSMIDLMA`, for the SNR of the separated stems: see `FinalSNR`.

    Args:
        n_outer: Each example gets a number of network updates from this range.
        backprop_outer: Gradients go through this many of the last updates, and memory grows no further.
    """

    preset_arguments = ("loss",)

    def __init__(self, n_outer: tuple[int, int] = (3, 6), backprop_outer: int = 3, **kwargs: Any) -> None:
        super().__init__(loss=FinalSNR(), n_outer=n_outer, backprop_outer=backprop_outer, **kwargs)


class UnrolledTraining(SeparatorTraining):
    """Trains one network update at a time: see `LossAfterEachUpdate`.

    Each update's gradient stops at the update before. So every call of a network is learned from, at the cost of one
    backward pass, and more updates can be run later than were trained.

    Args:
        n_outer: Each example gets a number of network updates from this range.
        snr_weight: Weight of the stems' SNR, beside the error of the networks' own deviations. At 0 no gradient goes
            through the spatial model, which is the quickest way to start.
    """

    preset_arguments = ("loss", "backprop_outer")

    def __init__(self, n_outer: tuple[int, int] = (3, 5), snr_weight: float = 0.3, **kwargs: Any) -> None:
        super().__init__(loss=LossAfterEachUpdate(snr_weight), n_outer=n_outer, backprop_outer=1, **kwargs)
        self.snr_weight = snr_weight
        del self.hparams["backprop_outer"]
        self.hparams.update(snr_weight=snr_weight)
