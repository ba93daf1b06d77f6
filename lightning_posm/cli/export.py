"""`lightning-posm export`."""

from argparse import Namespace

from lightning_posm.errors import require
from lightning_posm.text import printable
from lightning_posm.weights import storage


def main(options: Namespace) -> None:
    source = options.checkpoint
    require(source.exists(), f"{source}: no such checkpoint. A run keeps its own in <default_root_dir>/checkpoints.")
    inputs = list(source.iterdir()) if source.is_dir() else [source]
    for path in storage.save_model(
        storage.load_model(source, trust_code=options.trust_code), options.out, options.overwrite, inputs
    ):
        print(printable(path))
