"""`lightning-posm evaluate`."""

from argparse import Namespace

from rich.console import Console
from rich.table import Table

from lightning_posm.data.mixtures import INSTRUMENTS
from lightning_posm.evaluation import experiment
from lightning_posm.evaluation.methods import choose_methods
from lightning_posm.networks import storage


def main(options: Namespace) -> None:
    model = storage.load_model(options.model or storage.BUNDLED)
    methods = choose_methods(options.methods, options.alphas, model.info.separation)
    groups = [storage.source_names(group) for group in options.sources or ()]
    sources = INSTRUMENTS if {*INSTRUMENTS, storage.REST} <= set(model.networks) else list(model.networks)
    mixtures = experiment.load_mixtures(
        options.data, options.rirs, options.split, sources, groups, model.info.sample_rate, options.mics
    )
    summary = experiment.run(mixtures, model, methods, options.out, options.overwrite, options.seeds).summary()

    means = {(cell["label"], cell["pair"]): cell["sdri"] for cell in summary}
    labels, pairs = (list(dict.fromkeys(keys)) for keys in zip(*means, strict=True))
    table = Table("method", *pairs, title="Mean SDR improvement (dB)")
    for label in labels:
        table.add_row(label, *("-" if (mean := means.get((label, pair))) is None else f"{mean:.2f}" for pair in pairs))
    Console(markup=False).print(table)
    print(f"Report: {options.out / 'report.html'}")
