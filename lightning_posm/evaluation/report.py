"""The experiment's report: one HTML file that holds its own pictures and audio."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader
from torch import Tensor

from lightning_posm import audio, files
from lightning_posm.data.mixtures import KnownMixture, heard
from lightning_posm.evaluation import paired, plots
from lightning_posm.evaluation.methods import SWEPT
from lightning_posm.evaluation.results import Results

FILES = ("methods.png", "alpha.png", "iterations.png", "report.html")
LISTENING_SECONDS = 10


def write(out: Path, results: Results, examples: Sequence[tuple[KnownMixture, Mapping[str, Tensor]]]) -> None:
    """Write those of `FILES` that have something to show. Each example is a mixture, and its stems by method."""
    summary = results.summary()
    pairs = list(dict.fromkeys(row["pair"] for row in results.rows))
    figures = {"methods.png": plots.by_method(summary, pairs)}
    if any(cell["method"] in SWEPT for cell in summary):
        figures["alpha.png"] = plots.against_alpha(summary, pairs)
    if results.curves:
        figures["iterations.png"] = plots.against_iteration(results.curves)
    for name in FILES[:-1]:
        if name in figures:
            with files.staged_file(out / name) as partial:
                figures[name].savefig(partial, dpi=110)
        else:
            (out / name).unlink(missing_ok=True)
    template = Environment(loader=PackageLoader(__package__, "."), autoescape=True).get_template("report.html")
    labels = list(dict.fromkeys(cell["label"] for cell in summary))
    baseline = "idlma" if "idlma" in labels else labels[0]
    differences = [row for row in paired.differences(results.rows) if row["against"] == baseline]
    page = template.render(
        cells={(cell["label"], cell["pair"]): cell for cell in summary},
        labels=labels,
        description=results.description,
        measures=results.measures(),
        pairs=pairs,
        differences=differences,
        spreads=[kind for kind in ("song", "seed") if any(row[f"{kind}_low"] is not None for row in differences)],
        n_mixtures=len({row["mixture"] for row in results.rows}),
        n_tracks=len({row["track"] for row in results.rows}),
        pictures={name: _embedded("image/png", (out / name).read_bytes()) for name in figures},
        examples=[(recording, _players(recording, stems)) for recording, stems in examples],
    )
    files.write_text(out / FILES[-1], page)


def _players(recording: KnownMixture, stems: Mapping[str, Tensor]) -> dict[str, list[str]]:
    references, sample_rate = recording["images"][:, 0], recording["sample_rate"]
    rows = {"mixture": heard(recording)[:1], "reference": references, **stems}
    rows = {label: signals[:, : LISTENING_SECONDS * sample_rate] for label, signals in rows.items()}
    gain = 0.95 / (max(float(signals.abs().max()) for signals in rows.values()) + 1e-12)
    return {
        label: [_embedded("audio/flac", audio.encode_flac(gain * signal, sample_rate)) for signal in signals]
        for label, signals in rows.items()
    }


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
