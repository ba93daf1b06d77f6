"""Figures for the report and the dashboards. They need no display, and leave pyplot's state alone."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib import color_sequences
from matplotlib.figure import Figure
from torch import Tensor

from lightning_posm.evaluation.methods import SWEPT

_IMPROVEMENT = "SDR improvement (dB)"
_DYNAMIC_RANGE = 80  # dB


def by_method(summary: Sequence[Mapping[str, Any]], pairs: Sequence[str]) -> Figure:
    """A row for every method, with a mark for each pair."""
    labels = list(dict.fromkeys(cell["label"] for cell in summary))
    figure = Figure(figsize=(6.4, 1.4 + 0.3 * max(len(labels), len(pairs))), layout="constrained")
    axes = figure.subplots()
    for pair, marker in zip(pairs, cycle("osD^v")):
        cells = [cell for cell in summary if cell["pair"] == pair and cell["sdri"] is not None]
        axes.plot([cell["sdri"] for cell in cells], [labels.index(cell["label"]) for cell in cells], marker, label=pair)
    _finish(axes, "")
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set(xlabel=_IMPROVEMENT, ylabel="", ylim=(len(labels) - 0.5, -0.5))
    return figure


def against_alpha(summary: Sequence[Mapping[str, Any]], pairs: Sequence[str]) -> Figure:
    """PoSM's sweep for each pair, with other methods as level lines."""
    figure, panels = _panels(len(pairs))
    colours = _colours(cell["method" if cell["method"] in SWEPT else "label"] for cell in summary)
    for axes, pair in zip(panels, pairs, strict=True):
        cells = [cell for cell in summary if cell["pair"] == pair and cell["sdri"] is not None]
        sweeps = {name: sorted((c["alpha"], c["sdri"]) for c in cells if c["method"] == name) for name in SWEPT}
        for name, sweep in sweeps.items():
            if sweep:
                axes.plot(*zip(*sweep, strict=True), "o-", color=colours[name], label=name)
        for cell in cells:
            if cell["method"] not in SWEPT:
                axes.axhline(cell["sdri"], color=colours[cell["label"]], linestyle="--", label=cell["label"])
        axes.set(xscale="log", xlabel="alpha")
        _finish(axes, pair)
    return figure


def against_iteration(curves: Sequence[Mapping[str, Any]]) -> Figure:
    """A panel for each pair. A curve has a pair, a track, a label and (iteration, improvement) points."""
    titles = {curve["pair"]: curve["track"] for curve in curves}
    figure, panels = _panels(len(titles))
    colours = _colours(curve["label"] for curve in curves)
    for axes, (pair, track) in zip(panels, titles.items(), strict=False):
        for curve in curves:
            if curve["pair"] == pair:
                points = zip(*curve["points"], strict=True)
                axes.plot(*points, ".-", color=colours[curve["label"]], label=curve["label"])
        axes.set_xlabel("iteration")
        _finish(axes, f"{pair}\n{track}")
    return figure


def spectrograms(powers: Mapping[str, Tensor], sources: Sequence[str], sample_rate: int, seconds: float) -> Figure:
    """A row for each source and a column for each of `powers` (sources, bins, frames), on one scale."""
    figure = Figure(figsize=(3 * len(powers), 2.6 * len(sources)), layout="constrained")
    grid = figure.subplots(len(sources), len(powers), sharex=True, sharey=True, squeeze=False)
    top = 10 * float(next(iter(powers.values())).max().log10())
    for row, source, *panels in zip(grid, sources, *powers.values(), strict=True):
        for axes, name, power in zip(row, powers, panels, strict=True):
            image = axes.imshow(
                10 * (power.double().cpu() + 1e-30).log10().numpy() - top,
                origin="lower",
                aspect="auto",
                extent=(0, seconds, 0, sample_rate / 2),
                vmin=-_DYNAMIC_RANGE,
                vmax=0,
                cmap="magma",
            )
            axes.set_title(f"{source}: {name}", fontsize=10, parse_math=False)
            axes.set_yscale("function", functions=(lambda hz: abs(hz) ** 0.5, lambda root: root**2))
        row[0].set_ylabel("Hz")
    figure.supxlabel("seconds", fontsize=10)
    figure.colorbar(image, ax=grid, label="dB", pad=0.01)
    return figure


def _colours(labels: Iterable[str]) -> dict[str, Any]:
    strong_then_pale = color_sequences["tab20"][::2] + color_sequences["tab20"][1::2]
    return dict(zip(dict.fromkeys(labels), cycle(strong_then_pale)))


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * max(count, 1), 3.6), layout="constrained")
    return figure, figure.subplots(1, max(count, 1), squeeze=False)[0]


def _finish(axes: Any, title: str) -> None:
    axes.set_title(title, fontsize=9, parse_math=False)  # a $ in a track's name is a $
    axes.set_ylabel(_IMPROVEMENT)
    axes.grid(alpha=0.3)
    if axes.lines:
        legend = axes.legend(axes.lines, [line.get_label() for line in axes.lines], fontsize=8)
        for text in legend.get_texts():
            text.set_parse_math(False)
