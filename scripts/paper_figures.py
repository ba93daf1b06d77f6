"""Makes the paper's figures, and the tables that go with them.

    python scripts/paper_figures.py STEMS ROOM MODEL [--split valid] [--out results/paper]

MODEL is trained with the Itakura-Saito loss and without synthesised bass or hand percussion: see timbral_gap.py.
A run that was stopped goes on from its stored rows.
"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import timbral_gap
from scenes import PAIRS

from lightning_posm import files
from lightning_posm.bss import Settings
from lightning_posm.evaluation import experiment, paired
from lightning_posm.evaluation.methods import Method, choose_methods
from lightning_posm.evaluation.results import Results
from lightning_posm.weights.storage import load_model

ALPHAS = (5e-1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
N_SEEDS = 3
OTHER_DESIGNS = [("posm-late", "idlma"), ("posm-ip2", "idlma-ip2"), ("posm-late-ip2", "idlma-ip2")]
SHARING_BLEED = "Big Stone Culture"  # whose stems hold each other's sound
COLUMNS = [paired.ALL, *("-".join(pair) for pair in PAIRS)]


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), end="\n\n", flush=True)


def means(results: Results) -> dict[tuple[str, str], float]:
    """By label and pair, with the pair's sources in the paper's order."""
    names = {"-".join(pair[::-1]): "-".join(pair) for pair in PAIRS}
    return {(cell["label"], names.get(cell["pair"], cell["pair"])): cell["sdri"] for cell in results.summary()}


def with_a_late_nmf(alpha: float) -> list[Method]:
    late = asdict(Settings(alpha, unscaled_nmf=True, nmf_warmup=timbral_gap.LATE))
    return [Method("posm-late", late), Method("posm-late-ip2", late | {"pairwise": True})]


def span(low: float | None, high: float | None) -> str:
    return "" if low is None else f"{low:+.2f} to {high:+.2f}"


def print_leads(results: Results, comparisons: Sequence[tuple[str, str]]) -> None:
    everything = paired.differences(results.rows)
    clean = paired.differences(row for row in results.rows if not row["track"].startswith(SHARING_BLEED))
    without = {(row["label"], row["against"], row["pair"]): row for row in clean}
    rows = []
    for row in (row for wanted in comparisons for row in everything if (row["label"], row["against"]) == wanted):
        other = without[row["label"], row["against"], row["pair"]]
        spans = [(row, "song"), (row, "seed"), (other, "song")]
        song, seed, rest = (span(each[f"{by}_low"], each[f"{by}_high"]) for each, by in spans)
        leads = f"{row['lead']:+.2f}", song, seed, f"{other['lead']:+.2f}", rest
        rows.append([f"{row['label']} - {row['against']}", row["pair"], *leads])
    print_table(["Methods", "Pair", "Lead", "By song", "Over seeds", "Without that song", "By song"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("stems", "room", "model"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--soundfonts", type=Path, nargs="+", default=timbral_gap.SOUNDFONTS)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    model, alpha = load_model(options.model), timbral_gap.ALPHA
    mixtures = experiment.load_mixtures(options.stems, options.room, options.split, [], PAIRS)

    def run(names: list[str], alphas: Sequence[float], out: Path, n_seeds: int = 1) -> Results:
        return experiment.run(
            mixtures, model, choose_methods(names, alphas, model.info.separation), out, False, n_seeds
        )

    run(["posm-listing", "related"], [alpha], options.out)
    run(["paper"], [alpha], options.out, N_SEEDS)
    experiment.run(mixtures, model, with_a_late_nmf(alpha), options.out, False)
    results = run(["paper"], ALPHAS, options.out)
    scores = means(Results({}, [row for row in results.rows if row["seed"] == 0]))
    labels = dict.fromkeys(label for label, _ in scores)
    print_table(
        ["Method", *COLUMNS], [[label, *(f"{scores[label, each]:.2f}" for each in COLUMNS)] for label in labels]
    )
    print_leads(results, [("idlma", "ilrma"), (f"posm {alpha:g}", "idlma"), *OTHER_DESIGNS])

    mixtures.cases = [case.reversed() for case in mixtures.cases]
    experiment.run(mixtures, model, with_a_late_nmf(alpha), options.out / "other-order", False)
    swapped = means(
        run(["idlma", "posm", "posm-listing", "idlma-ip2", "posm-ip2"], [alpha], options.out / "other-order")
    )
    labels = dict.fromkeys(label for label, _ in swapped)
    changes = [[label, *(f"{swapped[label, each] - scores[label, each]:+.2f}" for each in COLUMNS)] for label in labels]
    print_table(["Named in the other order", *COLUMNS], changes)

    figure = timbral_gap.run(options.stems, options.room, model, options.split, alpha, options.soundfonts)
    with files.staged_file(options.out / "timbral_gap.png") as partial:
        figure.savefig(partial, dpi=100)


if __name__ == "__main__":
    main()
