"""Exports a checkpoint in half precision, as the bundled models are stored.

python scripts/bundle.py CHECKPOINT FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

from lightning_posm.weights import card, storage

TERMS = (
    "For non-commercial research use only, because of the terms of the data that lightning-posm's bundled weights were "
    "trained on. Their model card, lightning_posm/pretrained/README.md, credits that data."
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    model = storage.load_model(options.checkpoint)
    model = replace(model, info=replace(model.info, terms=TERMS))
    for network in (*model.networks.values(), *model.companions.values()):
        network.half()
    written = storage.save_model(model, options.folder, overwrite=True)
    for path in written:
        if path.name == card.FILE:  # The bundled models share one longer card.
            path.unlink()
    print(*filter(Path.exists, written))


if __name__ == "__main__":
    main()
