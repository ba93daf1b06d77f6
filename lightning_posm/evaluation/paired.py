"""Differences between methods on the same mixtures, with their intervals."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from statistics import fmean, stdev
from typing import Any

from scipy.stats import t as student

ALL = "all"


def interval(mean: float | None, means: Sequence[float]) -> tuple[float | None, float | None]:
    """95% either side of `mean`, by Student's t over the `means` of independent groups. It takes two of those."""
    if mean is None or len(means) < 2:
        return None, None
    margin = float(student.ppf(0.975, len(means) - 1)) * stdev(means) / math.sqrt(len(means))
    return mean - margin, mean + margin


def song(track: str) -> str:
    """Clips whose names differ only in a last word such as 030s are of one song."""
    return re.sub(r" \d+s$", "", track)


def differences(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For every two labels, overall and by pair: the mean lead in SDR improvement, on what both have scored."""
    scored: dict[str, dict[tuple, Mapping[str, Any]]] = defaultdict(dict)
    for row in rows:
        if row["sdri"] is not None:
            scored[row["label"]][row["mixture"], row["source"], row["seed"]] = row
    table = []
    for label, against in permutations(scored, 2):
        leads: dict[str, list[tuple[Mapping[str, Any], float]]] = defaultdict(list)
        for key, row in scored[label].items():
            if key not in scored[against]:
                continue
            for pair in (ALL, row["pair"]):
                leads[pair].append((row, row["sdri"] - scored[against][key]["sdri"]))
        table += [{"label": label, "against": against, "pair": pair} | _lead(each) for pair, each in leads.items()]
    return table


def _lead(leads: Sequence[tuple[Mapping[str, Any], float]]) -> dict[str, Any]:
    mean = fmean(lead for _, lead in leads)
    cells: dict[str, Any] = {"lead": mean}
    for kind in ("song", "seed"):
        groups = defaultdict(list)
        for row, lead in leads:
            groups[song(row["track"]) if kind == "song" else row["seed"]].append(lead)
        cells[f"{kind}_low"], cells[f"{kind}_high"] = interval(mean, [fmean(each) for each in groups.values()])
        cells[f"{kind}s"] = len(groups)
    return cells
