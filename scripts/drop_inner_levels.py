"""Replaces the two inner levels of a model's `BandNetwork` by convolutions, as a start for further training.

    python scripts/drop_inner_levels.py MODEL FOLDER

This is for a network whose inner levels have died, as in release 0.3's bundled models: their last activation is zero
everywhere, so they add a constant. The new convolutions start by adding that constant's mean, which changes little.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lightning_posm.weights import classes, storage

MIDDLE, INNER = "body.3.layers", 3  # the middle level's layers, and the place of the inner levels among them


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    model = storage.load_model(options.model)
    architecture = model.info.architecture
    if architecture["init_args"].get("inner_levels", True):
        architecture = architecture | {"init_args": architecture["init_args"] | {"inner_levels": False}}
        layers: Any = next(iter(model.networks.values())).get_submodule(f"network.{MIDDLE}")
        new: Any = classes.build(architecture).get_submodule(MIDDLE)
        constant = layers.pop(INNER).layers[-1].bias
        for block in reversed(new[INNER : INNER + 2]):
            for parameter in block.parameters():
                parameter.zero_()
            layers.insert(INNER, block)
        layers[INNER + 1].conv.bias += constant.view(-1, layers[INNER].conv.out_channels).mean(0)
    storage.save_model(replace(model, info=replace(model.info, architecture=architecture)), options.folder, True)


if __name__ == "__main__":
    main()
