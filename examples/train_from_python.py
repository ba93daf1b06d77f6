"""Train from a script: first with our data module, then with a loader of your own.

    python examples/train_from_python.py OUT [STEPS]

It trains on synthesised instruments. Give `StemDataModule` a `root` for a real corpus.
"""

import sys
from pathlib import Path

import torch
from lightning import Trainer
from torch.utils.data import DataLoader

from lightning_posm import Separator
from lightning_posm.bss import Settings
from lightning_posm.data import StemDataModule
from lightning_posm.training import ISTraining

out, n_steps = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 100
sources = ["vocals", "drums"]
module = ISTraining(sources=sources, separation=Settings(alpha=0.01, n_outer=4, n_inner=2))
data = StemDataModule(sources=sources, batch_size=2, batches_per_epoch=n_steps, segment_seconds=3, excerpt_seconds=5)
trainer = Trainer(max_epochs=1, default_root_dir=out, num_sanity_val_steps=0)
trainer.fit(module, data)


def own_batch() -> dict:
    """For each source, (batch, 2, samples): a single-channel mixture, and that source in it."""
    vocals, drums = 0.1 * torch.randn(2, 4, 3 * module.sample_rate)
    mixture = vocals + drums
    return {"examples": {"vocals": torch.stack([mixture, vocals], 1), "drums": torch.stack([mixture, drums], 1)}}


trainer = Trainer(max_epochs=1, default_root_dir=out, limit_val_batches=0)
trainer.fit(module, DataLoader([own_batch()], batch_size=None))  # type: ignore[arg-type]  # a list is a data set
trainer.save_checkpoint(out / "model.ckpt")

stems = Separator.pretrained(sources, model=out / "model.ckpt")(torch.randn(2, 16000), 8000)
print(f"Separated {tuple(stems.shape)} with {out / 'model.ckpt'}")
