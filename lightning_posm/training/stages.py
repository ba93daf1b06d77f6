"""The two ways to train: the paper's, and through the separator."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from lightning_posm.errors import require
from lightning_posm.training.gradients import steadied
from lightning_posm.training.losses import negative_snr, network_loss
from lightning_posm.training.source_models import SourceModels


class ISTraining(SourceModels):
    """Trains each DNN_n on its own, with the Itakura-Saito loss on single-channel mixtures.

    Args:
        centre_frame: Take the loss on each example's middle frame only, so that an example is one frame.
    """

    def __init__(self, centre_frame: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.centre_frame = centre_frame

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        losses = {}
        for source, network, waveforms in zip(self.sources, self.networks, batch["examples"], strict=True):
            mixture, target = self.stft(waveforms).abs().unbind(1)
            losses[source] = network_loss(network, mixture, target, self.delta, self.centre_frame)
        self.log_losses(losses)
        return torch.stack(list(losses.values())).sum()  # a sum gives each network the gradient it would have alone


class FineTuning(SourceModels):
    """Trains the networks together through `PoSMIDLMA`, for the SNR of the separated stems.

    With `wiener_refit`, the Wiener-filtered stems count as much as the result. `post_filter` plays no part.

    Args:
        n_outer: Each step runs a number of network updates from this range.
        backprop_outer: Gradients go through this many of the last updates, and memory grows no further.
    """

    multichannel = True

    def __init__(self, n_outer: tuple[int, int] = (3, 6), backprop_outer: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(1 <= n_outer[0] <= n_outer[1], f"n_outer must be a rising range from 1 or more, not {n_outer}.")
        require(backprop_outer >= 1, f"backprop_outer must be 1 or more, not {backprop_outer}.")
        require(self.separation.network_weight, "With alpha 1 the networks play no part and can't train. Lower it.")
        self.n_outer, self.backprop_outer = n_outer, backprop_outer

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        losses = defaultdict(list)
        low, high = self.n_outer
        for number, example in enumerate(batch["examples"], batch["seed"]):
            sources, images = example["sources"], example["images"]
            n_outer = low + number % (high - low + 1)
            changes = {"n_outer": n_outer, "backprop_outer": self.backprop_outer, "seed": number}
            separator = self.separator(sources, images.shape[2], **changes)
            with steadied(self.networks, self.loss_scale):
                last = separator.fit(self.stft(images.sum(1) + example.get("noise", 0)))
            estimates = [last.stems()] if last.guide is None else [last.stems(), last.guide]
            stems = self.stft.inverse(torch.stack(estimates), images.shape[-1])
            each = negative_snr(stems, images[:, :, self.separation.ref_mic]).mean((0, 1))
            for source, loss in zip(sources, each, strict=True):
                losses[source].append(loss)
        self.log_losses({source: torch.stack(losses[source]).mean() for source in self.sources if source in losses})
        return torch.stack([loss for each in losses.values() for loss in each]).mean()
