"""Scores `Separator` on what real recordings bring: full bandwidth, spare microphones and unknown instruments.

python scripts/score_recordings.py STEMS ROOM [--split valid] [--only bandwidth microphones rest]
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from lightning_posm import Separator, audio
from lightning_posm.data.mixtures import INSTRUMENTS, FixedMixtures
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.experiment import load_mixtures

Load = Callable[..., FixedMixtures]
Scores = Iterator[tuple[str, float]]


def improvement(stems: Tensor, images: Tensor, mic: int = 0) -> float:
    return float(metrics.score(stems, images[:, mic]).sdri.mean())


def bandwidth(load: Load) -> Scores:
    def error_above_4200(signal: Tensor) -> Tensor:
        return torch.fft.rfft(signal)[:, signal.shape[-1] * 4200 // 48000 :].abs().square().sum(-1)

    separator, mixtures = (Separator.pretrained(["vocals", "drums"]), load([["vocals", "drums"]], sample_rate=48000))
    for index in range(len(mixtures)):
        images = mixtures[index]["images"]
        stems, narrow = separator(images.sum(0), 48000), audio.resample(images, 48000, 8000)
        before, after = (error_above_4200(estimate - images[:, 0]) for estimate in (images.sum(0)[0], stems))
        yield "48 kHz: SNR gain above 4.2 kHz", float(10 * (before / after).log10().mean())
        yield "48 kHz: below 4 kHz", improvement(audio.resample(stems, 48000, 8000), narrow)
        yield "the same at 8 kHz", improvement(separator(narrow.sum(0), 8000), narrow)


def microphones(load: Load) -> Scores:
    """Positions 0 to 4 are RWCP's microphones 21, 23, 25, 22 and 24. The first of a choice is its reference."""
    mixtures = load(None, n_mics=5)
    for index in range(len(mixtures)):
        images, separator = mixtures[index]["images"], Separator.pretrained(mixtures[index]["sources"])
        for channels in [*combinations(range(3), 2), (0, 3), (0, 4), (0, 1, 2), (0, 1, 2, 3, 4)]:
            yield (
                f"microphones {channels}",
                improvement(separator(images.sum(0), 8000, channels=channels), images, channels[0]),
            )


def rest(load: Load) -> Scores:
    for source in ("drums", "vocals"):
        mixtures, separator = load([[source, "other"]]), Separator.pretrained([source, "rest"])
        for index in range(len(mixtures)):
            images = mixtures[index]["images"]
            blind = metrics.best_order(Separator.blind()(images.sum(0), 8000), images[:, 0])
            yield f"{source},rest", improvement(separator(images.sum(0), 8000), images)
            yield f"{source},rest: blind, in its best order", improvement(blind, images)


def main() -> None:
    studies = {study.__name__: study for study in (bandwidth, microphones, rest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    options = parser.parse_args()

    def load(groups: list[list[str]] | None, **more: int) -> FixedMixtures:
        return load_mixtures(options.stems, options.room, options.split, INSTRUMENTS, groups, **more)

    for name in options.only:
        scores = defaultdict(list)
        for label, value in studies[name](load):
            scores[label].append(value)
        for label, values in scores.items():
            print(f"{label}: {fmean(values):.2f} dB over {len(values)} mixtures", flush=True)


if __name__ == "__main__":
    main()
