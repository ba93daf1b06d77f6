"""The paper's protocol: every method on every fixed mixture."""

import hashlib
import logging
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_posm import files
from lightning_posm.data import cache, corpus
from lightning_posm.data.mixtures import FixedMixtures, KnownMixture, check_sources, default_groups, scoring_rooms
from lightning_posm.errors import require
from lightning_posm.evaluation import metrics, paired, report
from lightning_posm.evaluation.curves import improvement_by_iteration, in_order
from lightning_posm.evaluation.known import separate_known
from lightning_posm.evaluation.methods import SWEPT, Method
from lightning_posm.evaluation.results import ALL, FILE, Results, write_csv
from lightning_posm.networks.storage import BUNDLED, Model, load_model
from lightning_posm.progress import track_progress

log = logging.getLogger(__name__)

CURVE_STEP = 5
TABLES = ("results.csv", "summary.csv", "differences.csv")


def load_mixtures(
    data: Path,
    rirs: Path | None,
    split: str,
    sources: Sequence[str],
    groups: Sequence[Sequence[str]] | None = None,
    sample_rate: int = 8000,
    n_mics: int | None = None,
) -> FixedMixtures:
    """The mixtures of `groups`, by default of every pair of those `sources` that the split has."""
    named = [name for group in groups or () for name in group]
    tracks = [track for track in corpus.list_tracks(data, [*named, *sources]) if track.split == split]
    available = check_sources(named, tracks, data, split)
    groups = groups or default_groups([name for name in sources if name in available], available)
    require(groups, f"The {split} tracks have {', '.join(available)}: no pair to separate. Give --sources.")
    folder = cache.default_folder()
    places = scoring_rooms(rirs, sample_rate, max(4, n_mics or 0, *map(len, groups)), folder)
    return FixedMixtures(cache.cache_tracks(tracks, sample_rate, folder), groups, places, sample_rate, n_mics=n_mics)


@torch.no_grad()
def run(
    mixtures: FixedMixtures,
    model: Model,
    methods: Sequence[Method],
    out: Path,
    overwrite: bool = False,
    n_seeds: int = 1,
) -> Results:
    """Score what `out` doesn't hold yet, then write the tables, the plots and the report."""
    require(n_seeds >= 1, f"--seeds must be 1 or more, not {n_seeds}.")
    setup = _fingerprints(mixtures, model)
    if (out / FILE).exists() and not overwrite:
        if (stored := Results.open(out)).differences(setup) == ["networks"] and _is_bundled(setup, mixtures):
            return _report_as_it_is(stored, out, model.info.sample_rate)
        results = Results.resume(out, setup)
    else:
        files.refuse_existing(out, [] if overwrite else [*TABLES, *report.FILES])
        results = Results(setup)

    done = {(row["mixture"], row["label"], row["seed"]) for row in results.rows}
    for index in track_progress(range(len(mixtures)), "Separating"):
        recording = mixtures[index]
        for method in (replace(each, seed=seed) for each in methods for seed in range(n_seeds)):
            if (index, method.label, method.seed) not in done:
                results.rows += [{"mixture": index, **row} for row in _score(recording, model, method)]
                results.save(out)
    _write_tables(results, out)

    shown, examples = _main_methods(methods, results), []
    for recording in track_progress(mixtures.examples(), "Tracing iterations"):
        pair, stems = "-".join(recording["sources"]), {}
        for method in shown:
            stems[method.label] = _separate(recording, model, method)[0]
            if not any((curve["pair"], curve["label"]) == (pair, method.label) for curve in results.curves):
                separator = method.build(model, recording["sources"])
                core = separator.core_for(recording["images"].shape[1])
                points = improvement_by_iteration(core, separator.stft, recording["images"], CURVE_STEP)
                results.curves.append(
                    {"pair": pair, "track": recording["track"], "label": method.label, "points": points}
                )
                results.save(out)
        examples.append((recording, stems))
    report.write(out, results, examples, model.info.sample_rate)
    return results


def _is_bundled(setup: dict[str, str], mixtures: FixedMixtures) -> bool:
    return setup == _fingerprints(mixtures, load_model(BUNDLED))


def _report_as_it_is(results: Results, out: Path, sample_rate: int) -> Results:
    """The command that made these results still shows them after a release has replaced the bundled networks."""
    log.warning(
        "%s holds results of networks that are not the bundled ones. These are its stored results, and nothing was "
        "scored. To score the bundled networks, give another --out.",
        out,
    )
    _write_tables(results, out)
    if not all((out / name).exists() for name in report.FILES):  # or else its audio, which needs them, would be lost
        report.write(out, results, [], sample_rate)
    return results


def _write_tables(results: Results, out: Path) -> None:
    for name, rows in zip(TABLES, (results.rows, results.summary(), paired.differences(results.rows)), strict=True):
        if rows:
            write_csv(out / name, rows)
        else:
            (out / name).unlink(missing_ok=True)


def _separate(recording: KnownMixture, model: Model, method: Method) -> tuple[Tensor, float]:
    separator, images = method.build(model, recording["sources"]), recording["images"]
    start = time.perf_counter()
    stems = separate_known(separator, recording, model.info.sample_rate)
    seconds = time.perf_counter() - start
    return in_order(separator.core, stems, images[:, 0]), seconds


def _score(recording: KnownMixture, model: Model, method: Method) -> list[dict[str, Any]]:
    stems, seconds = _separate(recording, model, method)
    references = recording["images"][:, 0]
    scores = metrics.score(stems, references)
    table = torch.stack([scores.sdr, *metrics.sir_and_sar(stems, references), scores.sdri], 1)
    table[scores.sdri.isnan()] = torch.nan
    return [
        {"track": recording["track"], "pair": "-".join(recording["sources"]), "condition": recording["condition"]}
        | {"label": method.label, "method": method.name, "alpha": method.alpha, "source": source}
        | {name: None if math.isnan(v) else v for name, v in zip(("sdr", "sir", "sar", "sdri"), values, strict=True)}
        | {"seconds": seconds, "seed": method.seed}
        for source, values in zip(recording["sources"], table.tolist(), strict=True)
    ]


def _main_methods(methods: Sequence[Method], results: Results) -> list[Method]:
    """Those to trace and to listen to: no ablations, and of the sweep only the best alpha."""
    means = {cell["label"]: cell["sdri"] or 0.0 for cell in results.summary() if cell["pair"] == ALL}
    best = max((m for m in methods if m.name in SWEPT), key=lambda method: means[method.label], default=None)
    return [method for method in methods if method is best or method.name in ("ilrma", "idlma", "default")]


def _fingerprints(mixtures: FixedMixtures, model: Model) -> dict[str, str]:
    def digest(parts: Iterable[Any]) -> str:
        state = hashlib.sha256()
        for part in parts:
            state.update(part.numpy().tobytes() if isinstance(part, Tensor) else repr(part).encode())
        return state.hexdigest()[:16]

    cases = mixtures.cases
    return {
        "mixtures": digest((c.track.name, c.sources, [c.track.stems[s].digest for s in c.sources]) for c in cases),
        "rooms": digest((case.condition, case.responses.shape[:2], f"{case.responses.norm():.3g}") for case in cases),
        "networks": digest(weight for network in model.networks.values() for weight in network.state_dict().values()),
    }
