"""`lightning-posm export`."""

from argparse import Namespace

from lightning_posm.networks import storage


def main(options: Namespace) -> None:
    for path in storage.save_model(storage.load_model(options.checkpoint), options.out, options.overwrite):
        print(path)
