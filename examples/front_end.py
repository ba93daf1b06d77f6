"""`Separator` as the front end of your own LightningModule, trained with it and then saved as a model.

    python examples/front_end.py OUT [STEPS] [DEVICES]

The back end here is one gain for each stem, and the data are noises in a padded batch. Put your recogniser and your
loader in their places. With two or more devices, it runs under plain DDP.
"""

import sys
from pathlib import Path

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lightning_posm import Separator

RATE, SOURCES = 8000, ["vocals", "drums"]


class WithAFrontEnd(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        # Each update costs memory in training, and saved settings are the model's own from then on.
        self.separator = Separator.pretrained(SOURCES, n_outer=2, nmf_warmup=1).requires_grad_()
        self.back_end = nn.Parameter(torch.ones(len(SOURCES), 1))

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], batch_idx: int) -> Tensor:
        mixtures, lengths, targets = batch
        stems = self.separator(mixtures, RATE, lengths=lengths)  # (batch, sources, samples), 0 beyond each length
        return (self.back_end * stems - targets).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-4)


def example(seconds: float) -> tuple[Tensor, int, Tensor]:
    """Two sources at two microphones, padded to three seconds."""
    length = int(seconds * RATE)
    sources = torch.randn(2, 3 * RATE) * torch.rand(2, 12).repeat_interleave(RATE // 4, 1) ** 3
    sources[:, length:] = 0
    return torch.tensor([[1.0, 1.0], [0.4, 1.5]]) @ sources, length, sources


if __name__ == "__main__":
    out = Path(sys.argv[1])
    steps = int(sys.argv[2]) if sys.argv[2:] else 20
    devices = int(sys.argv[3]) if sys.argv[3:] else 1
    examples = [example(seconds) for seconds in (3, 2.5, 0.1, 0)]  # The last two are too short, and stop nothing.
    module = WithAFrontEnd()
    trainer = Trainer(
        max_steps=steps, devices=devices, strategy="ddp" if devices > 1 else "auto", gradient_clip_val=1, barebones=True
    )
    trainer.fit(module, DataLoader(examples, batch_size=2))  # type: ignore[arg-type]
    if trainer.is_global_zero:
        module.separator.save_pretrained(out)
        print(f"Try: lightning-posm separate take.wav --sources {','.join(SOURCES)} --model {out} --out stems")
