"""Scores other packages' ILRMA on the paper's benchmark, beside IDLMA that is given the true spectrograms.

    pip install ".[peers]"
    python scripts/score_peers.py STEMS ROOM [--split valid]

The peers run as in benchmark_speed.py, from one seed. They are blind, so their stems are scored in their best order.
"""

import argparse
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from benchmark_speed import build
from scenes import PAIRS
from torch import Tensor

from lightning_posm import PoSMIDLMA
from lightning_posm.bss import STFT
from lightning_posm.bss.sources.networks import Known
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.experiment import load_mixtures

ORACLE = "IDLMA given the true spectrograms"


def separate(method: str, images: Tensor) -> Tensor:
    torch.manual_seed(0)
    np.random.seed(0)
    stft, references = STFT(), images[:, 0]
    x = stft(images.sum(0))[None].contiguous()
    if method == ORACLE:
        known = Known(stft(references).abs(), weight=1.0, epsilon=1e-3, floor="relative")
        return stft.inverse(PoSMIDLMA([None, None], source_model=known)(x)[0], images.shape[-1])
    return metrics.best_order(stft.inverse(build(method, len(images))(x)[0], images.shape[-1]).float(), references)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    options = parser.parse_args()
    mixtures = load_mixtures(options.stems, options.room, options.split, [], PAIRS)
    for method in (ORACLE, "torchiva", "ssspy"):
        scores: dict[str, list[float]] = defaultdict(list)
        for mixture in (mixtures[index] for index in range(len(mixtures))):
            gains = metrics.score(separate(method, mixture["images"]), mixture["images"][:, 0]).sdri
            for label in ("all", "/".join(mixture["sources"])):
                scores[label] += gains.tolist()
        print(f"{method}:", ", ".join(f"{label} {fmean(each):.1f}" for label, each in scores.items()), flush=True)


if __name__ == "__main__":
    main()
