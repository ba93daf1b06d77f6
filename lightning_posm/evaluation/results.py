"""The experiment's results: stored as they come, summarised, and written as CSV. See docs/formats.md."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean, median
from typing import Any

from lightning_posm import files
from lightning_posm.errors import InputError, require
from lightning_posm.evaluation.paired import ALL, interval
from lightning_posm.weights import upgrades
from lightning_posm.weights.upgrades import FORMAT_VERSION

FILE = "experiment.json"
REMEDY = "Use --overwrite, or another --out."
MEASURES = {"sdr": "SDR", "sir": "SIR", "sar": "SAR", "si_sdr": "SI-SDR", "si_sdri": "SI-SDRi"}
MEASURES |= {f"museval_{name}": f"museval {name.upper()}" for name in ("sdr", "isr", "sir", "sar")}
MEASURES |= {"pesq": "PESQ", "stoi": "STOI"}
OTHER_COLUMNS = "mixture track pair condition label method alpha source sdri seconds seed stems".split()


@dataclass
class Results:
    setup: dict[str, str]  # fingerprints of what the numbers depend on
    rows: list[dict[str, Any]] = field(default_factory=list)  # one for each mixture, method, seed and source
    curves: list[dict[str, Any]] = field(default_factory=list)
    methods: dict[str, dict[str, str]] = field(default_factory=dict)  # by label, fingerprints of what made its rows
    description: dict[str, str] = field(default_factory=dict)  # for the report: the model, the corpus and so on
    is_upgraded: bool = False  # whether an earlier release began them

    @classmethod
    def open(cls, folder: Path) -> "Results":
        """What an earlier run left in `folder`."""
        path = folder / FILE
        try:
            stored = json.loads(path.read_bytes())
            require(stored["format_version"] <= FORMAT_VERSION, f"{path} is from a later release. Upgrade.")
            return cls(**upgrades.of_results(stored))
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged. {REMEDY}") from error

    def differences(self, setup: dict[str, str]) -> list[str]:
        return [name for name in setup if self.setup.get(name) != setup[name]]

    def save(self, folder: Path) -> None:
        files.write_text(folder / FILE, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}))

    def measures(self) -> dict[str, str]:
        """The columns that are averaged beside the SDR improvement, with their titles."""
        columns = dict.fromkeys(name for row in self.rows for name in row if name not in OTHER_COLUMNS)
        return {name: MEASURES.get(name, name) for name in (*MEASURES, *columns) if name in columns}

    def summary(self) -> list[dict[str, Any]]:
        """The mean and the median SDR improvement of each method, overall and by pair, with the mean's 95% interval.

        Mixtures of one track are not independent, so the interval is Student's t over the tracks' means.
        """
        cells: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
        for row in self.rows:
            for pair in (ALL, row["pair"]):
                cells[row["label"], pair].append(row)
        summary, measures = [], self.measures()
        for (label, pair), rows in cells.items():
            by_track = defaultdict(list)
            for row in rows:
                if row["sdri"] is not None:
                    by_track[row["track"]].append(row["sdri"])
            values = [value for track in by_track.values() for value in track]
            mean, means = fmean(values) if values else None, [fmean(track) for track in by_track.values()]
            low, high = interval(mean, means)
            summary.append(
                {"label": label, "method": rows[0]["method"], "alpha": rows[0]["alpha"], "pair": pair}
                | {"sdri": mean, "low": low, "high": high, "scored": len(values), "silent": len(rows) - len(values)}
                | {"seconds": _average(rows, "seconds")}
                | {name: _average(rows, name) for name in measures}
                | {f"{name}_median": _average(rows, name, median) for name in ("sdri", *measures)}
            )
        return summary


def _average(rows: Sequence[Mapping[str, Any]], name: str, average: Callable[..., float] = fmean) -> float | None:
    values = [row[name] for row in rows if row.get(name) is not None]
    return average(values) if values else None


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns := list(dict.fromkeys(name for row in rows for name in row)))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    files.write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return f"{value:.6g}" if isinstance(value, float) else value
