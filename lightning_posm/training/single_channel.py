"""The paper's way to train: each network on its own, on single-channel mixtures."""

from typing import Any

import torch
from torch import Tensor

from lightning_posm.errors import require
from lightning_posm.training.base import TrainingStage
from lightning_posm.training.losses import network_loss


class ISTraining(TrainingStage):
    """Trains each DNN_n on its own, with the Itakura-Saito loss on single-channel mixtures.

    Args:
        centre_frame: Take the loss on each example's middle frame only, so that an example is one frame.
    """

    def __init__(self, centre_frame: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.centre_frame = centre_frame
        self.hparams.update(centre_frame=centre_frame)

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        losses = {}
        examples = self._by_source(batch)
        for source, network in zip(self.sources, self.networks, strict=True):
            mixture, target = self.stft(examples[source]).abs().unbind(1)
            losses[source] = network_loss(network, mixture, target, self.delta, self.centre_frame)
        each = torch.stack(list(losses.values()))
        logged = {"loss": each.mean()} | {f"loss/{name}": loss for name, loss in losses.items()}
        return self.finish_step(each.sum(), logged)  # a sum gives each network the gradient that it would have alone

    def _by_source(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        """A batch's examples: a dict by name, or a list in the order of its "sources", which by default are ours."""
        examples = batch["examples"]
        if not isinstance(examples, dict):
            examples = dict(zip(batch.get("sources", self.sources), examples, strict=False))
        for source in self.sources:
            require(source in examples, f"The batches have no examples of {source}. Give the data the model's sources.")
            require(
                isinstance(examples[source], Tensor), "ISTraining needs single-channel examples. See docs/training.md."
            )
        return examples
