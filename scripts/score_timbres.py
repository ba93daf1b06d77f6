"""Scores a model on timbres that it hasn't heard, and on names that it was taught later.

    python scripts/score_timbres.py DATA [--split valid] [--model FOLDER] [--only unheard strings winds]

Every take is on two cardioids in the simulated garage, at 8 kHz. A score is the mean plain SNR of the stems.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import torch
from scenes import Take, on_an_array
from scenes.full_band import Split, dry, in_the_garage

from lightning_posm import Separator
from lightning_posm.evaluation import metrics, paired
from lightning_posm.names import OTHER

RATE, N_TAKES, SECONDS, SPEECH_SECONDS = 8000, 8, 20, 15
# What plays, and its names. The networks of those names have heard no talker, and no real strings or winds.
UNHEARD = [
    (("winds", "strings"), ("vocals", "bass")),
    (("speech", "strings"), ("vocals", "guitar")),
    (("speech", "winds"), ("vocals", "guitar")),
    (("winds", "strings"), ("guitar", "piano")),
]


def takes(split: Split, players: tuple[str, ...], names: tuple[str, ...], angles: tuple[int, ...]) -> Iterator[Take]:
    seconds = min(SECONDS, SPEECH_SECONDS) if "speech" in players else SECONDS
    solos = [split.solos(player) for player in players]
    for n in range(N_TAKES):
        paths = [each[(n + index * (n // len(each))) % len(each)] for index, each in enumerate(solos)]
        signals = [dry(path, RATE, seconds) for path in paths]
        yield on_an_array(names, in_the_garage(signals, "ortf", angles, RATE), RATE)


def in_best_order(separator: Separator, take: Take) -> float:
    """The names are wrong for these timbres, so every method gets its best order."""
    return float(metrics.snr(metrics.best_order(separator(take.mixture, RATE), take.truth), take.truth).mean())


def with_interval(leads: list[float]) -> str:
    low, high = paired.interval(fmean(leads), leads)
    return f"{fmean(leads):+.1f} ({low:+.1f} to {high:+.1f})"


def unheard(split: Split, model: Path | None) -> None:
    print("| Playing | Named | PoSM | IDLMA | ILRMA | Lead over IDLMA | Lead over ILRMA |\n" + "|---" * 7 + "|")

    def report(label: str, rows: list[list[float]]) -> None:
        means = [f"{fmean(column):.1f}" for column in zip(*rows, strict=True)]
        leads = [with_interval([row[0] - row[other] for row in rows]) for other in (1, 2)]
        print(f"| {label} | {' | '.join(means + leads)} |", flush=True)

    every: list[list[float]] = []
    for players, names in UNHEARD:
        methods = [Separator.pretrained(names, "posm", model), Separator.pretrained(names, "idlma", model)]
        methods.append(Separator.blind())
        rows = [[in_best_order(each, take) for each in methods] for take in takes(split, players, names, (55, 120))]
        report(f"{', '.join(players)} | {', '.join(names)}", rows)
        every += rows
    report("All |", every)


def taught(split: Split, model: Path | None, name: str) -> None:
    """In a trio with a singer and a piano."""
    players, rows = (name, "vocals", "piano"), []
    separators = [Separator.pretrained([each, *players[1:]], model=model) for each in (name, OTHER)]
    for take in takes(split, players, players, (50, 130, 90)):
        rows.append([float(metrics.snr(each(take.mixture, RATE), take.truth).mean()) for each in separators])
    own, other = map(fmean, zip(*rows, strict=True))
    print(f"{name}: {own:.1f}, and as {OTHER} {other:.1f}: {with_interval([a - b for a, b in rows])}", flush=True)


@torch.no_grad()
def main() -> None:
    studies = ["unheard", "strings", "winds"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    parser.add_argument("--model", type=Path)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # of the notices about each take
    split = Split(options.data, options.split)
    for study in options.only:
        if study == "unheard":
            unheard(split, options.model)
        else:
            taught(split, options.model, study)


if __name__ == "__main__":
    main()
