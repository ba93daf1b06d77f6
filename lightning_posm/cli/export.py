"""`lightning-posm export`."""

from argparse import Namespace

from lightning_posm.networks import storage


def main(options: Namespace) -> None:
    source = options.checkpoint
    inputs = list(source.iterdir()) if source.is_dir() else [source]
    for path in storage.save_model(storage.load_model(source), options.out, options.overwrite, inputs):
        print(path)
