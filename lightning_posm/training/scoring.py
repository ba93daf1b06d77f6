"""Scores of validation and test mixtures, as rows and as the means that are logged."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

MEASURES = ("sdr", "sdri", "loss")


def mean_scores(rows: Iterable[Mapping[str, Any]], prefix: str) -> dict[str, float]:
    """Of rows for each mixture and source: overall, by pair and by source. NaN is left out, and counted for SDR."""
    values, n_silent = defaultdict(list), 0
    for row in rows:
        n_silent += math.isnan(row["sdr"])
        for measure in MEASURES:
            if not math.isnan(row[measure]):
                for part in ("", f"/{row['pair']}", f"/{row['source']}"):
                    values[f"{prefix}/{measure}{part}"].append(row[measure])
    means = {name: fmean(numbers) for name, numbers in values.items()}
    means[f"{prefix}/silent_references"] = float(n_silent)
    means[f"{prefix}/scored_references"] = float(len(values[f"{prefix}/sdr"]))
    return dict(sorted(means.items()))
