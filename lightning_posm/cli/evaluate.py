"""`lightning-posm evaluate`."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

from rich.console import Console
from rich.table import Table

from lightning_posm import __version__, names
from lightning_posm.cli import takes
from lightning_posm.data import cache, corpus
from lightning_posm.data.fixed_corpora import NOISE
from lightning_posm.data.mixtures import INSTRUMENTS, Mixtures
from lightning_posm.data.recorded import are_recorded, load_recorded
from lightning_posm.errors import require
from lightning_posm.evaluation import experiment, metrics
from lightning_posm.evaluation.chosen_metrics import choose_metrics
from lightning_posm.evaluation.estimates import Estimates
from lightning_posm.evaluation.methods import choose_methods, digest, for_each_model, weights_of
from lightning_posm.evaluation.results import ALL, Results
from lightning_posm.text import printable
from lightning_posm.weights import storage


def main(options: Namespace) -> None:
    device = takes.device(options.device)
    if options.museval:
        metrics.import_museval()
    chosen_metrics = choose_metrics(options.metrics)
    groups = [names.clean(group) for group in options.sources or ()]
    wanted = [name for group in groups for name in group]
    tracks = corpus.list_tracks(options.data, wanted, hold_out=False, unsplit=options.split)
    wanted = wanted or sorted(
        {names.kind(name) for each in tracks if each.split == options.split for name in each.sources}
    )
    wanted = [name for name in wanted if not NOISE.fullmatch(name)]
    models = _models(options.model, wanted, options.trust_code)
    runs = for_each_model(lambda model: choose_methods(options.methods, options.alphas, model.info.separation), models)
    first = next(iter(models.values()))
    for name, folder in options.estimates:
        require(
            all(name != method.label for method, _ in runs), f"--estimates {name}: that name is taken. Give another."
        )
        runs.append((Estimates(name, {}, folder=folder), first))

    is_recorded = options.images or are_recorded(tracks, cache.default_folder())
    mixtures = _mixtures(options, groups, first, is_recorded)
    description = {
        "Model": ", ".join(
            f"{name if options.model else 'the bundled one'} (weights {digest(weights_of(model))[:8]})"
            for name, model in models.items()
        ),
        "Version": f"lightning-posm {__version__}",
        "Corpus": f"{_shareable(options.data)}, {options.split} split",
        "Rooms": "as recorded" if is_recorded else _shareable(options.rirs or "simulated"),
        "Sample rate": f"{', '.join(map(str, mixtures.sample_rates()))} Hz",
        "Command": shlex.join(["lightning-posm", *map(_shareable, options.arguments)]),
    }
    results = experiment.compare(
        mixtures,
        runs,
        options.out,
        options.overwrite,
        options.seeds,
        device,
        options.museval,
        description,
        chosen_metrics,
        options.save_stems,
    )
    _print_summary(results)
    print(printable(f"Report: {options.out / 'report.html'}"))


def _shareable(argument: object) -> str:
    """A path, or an argument that holds paths, without the folders of the user's machine. A report is passed around."""
    parts = re.split(r"(^[^/\\=]*=(?:[^/\\=]*=)?|,(?=[/~]))", str(argument))
    return "".join(Path(part).name if Path(part).is_absolute() or part.startswith("~") else part for part in parts)


def _models(given: list[str], sources: list[str], trust_code: bool) -> dict[str, storage.Model]:
    """The models by a short name each: as much of the end of their paths as tells them apart."""
    if not given:
        return {"bundled": storage.load_model(storage.resolve(None, sources)).freeze()}
    paths = {Path(each): each for each in given}
    for length in range(1, max(len(path.parts) for path in paths) + 1):
        labels = [Path(*path.parts[-length:]).as_posix() for path in paths]
        if len(set(labels)) == len(paths):
            break
    return {
        label: storage.load_model(storage.resolve(path, sources), None, trust_code, held_out=True).freeze()
        for label, path in zip(labels, paths.values(), strict=True)
    }


def _mixtures(options: Namespace, groups: list[list[str]], model: storage.Model, is_recorded: bool) -> Mixtures:
    if is_recorded:
        require(not options.rirs, "Multichannel recordings are taken as they are. Leave out --rirs.")
        return load_recorded(options.data, options.split, groups, options.mics)
    sources = INSTRUMENTS if {*INSTRUMENTS, names.REST} <= set(model.networks) else list(model.networks)
    rate = options.sample_rate or model.info.sample_rate
    return experiment.load_mixtures(options.data, options.rirs, options.split, sources, groups, rate, options.mics)


def _print_summary(results: Results) -> None:
    def shown(value: float | None) -> str:
        return "-" if value is None else f"{value:.2f}"

    cells = {(cell["label"], cell["pair"]): cell for cell in results.summary()}
    labels, pairs = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    by_pair, by_measure = (
        Table(title="SDR improvement (dB): the median, and means"),
        Table(title="Means over all mixtures (the ratios in dB)"),
    )
    titles = results.measures()
    measures = [name for name in titles if any(cells[label, ALL].get(name) is not None for label in labels)]
    for table, columns in ((by_pair, ["median", *pairs]), (by_measure, [titles[name] for name in measures])):
        for column in ("method", *columns):
            table.add_column(printable(column), overflow="fold")
    for label in labels:
        means = (cells.get((label, pair), {}).get("sdri") for pair in pairs)
        by_pair.add_row(printable(label), shown(cells[label, ALL]["sdri_median"]), *map(shown, means))
        by_measure.add_row(printable(label), *(shown(cells[label, ALL].get(name)) for name in measures))
    Console(markup=False, emoji=False).print(by_pair, by_measure)
    if n_resting := max(cells[label, ALL]["silent"] for label in labels):
        print(f"{n_resting} stem(s) of each method were not scored, since a source of their mixture rests.")
