"""Exports a checkpoint in half precision, as the bundled models are stored.

python scripts/bundle.py CHECKPOINT FOLDER
"""

import argparse
from pathlib import Path

from lightning_posm.weights import storage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    model = storage.load_model(options.checkpoint)
    for network in (*model.networks.values(), *model.companions.values()):
        network.half()
    print(*storage.save_model(model, options.folder, overwrite=True))


if __name__ == "__main__":
    main()
