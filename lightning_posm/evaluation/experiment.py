"""The paper's protocol: every method on every fixed mixture."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm import audio, files, names
from lightning_posm.audio import naming
from lightning_posm.data import cache, corpus
from lightning_posm.data.mixtures import (
    FixedMixtures,
    KnownMixture,
    Mixtures,
    check_sources,
    default_groups,
    folder_of,
    scoring_rooms,
)
from lightning_posm.errors import require
from lightning_posm.evaluation import metrics, paired, report
from lightning_posm.evaluation.chosen_metrics import ChosenMetric
from lightning_posm.evaluation.estimates import Estimates
from lightning_posm.evaluation.known import improvement_by_iteration, scores_of
from lightning_posm.evaluation.methods import Method, digest, weights_of
from lightning_posm.evaluation.results import ALL, FILE, REMEDY, Results, write_csv
from lightning_posm.progress import track_progress
from lightning_posm.weights.storage import BUNDLED, Model, load_model

log = logging.getLogger(__name__)

CURVE_STEP = 5
TABLES = ("results.csv", "summary.csv", "differences.csv")
SAVING_SECONDS_PER_ROW = 1e-4  # Saving takes longer as the rows grow, so it is done less often.
STEMS = "stems"
CPU = torch.device("cpu")

Run = tuple[Method, Model]


class _Scoring(NamedTuple):
    n_seeds: int
    device: torch.device
    with_museval: bool
    chosen_metrics: Sequence[ChosenMetric]
    stems: Path | None  # where they are kept

    def folder_for(self, method: Method, mixture: KnownMixture) -> Path | None:
        """Where a method's stems of this mixture are kept, if they are."""
        if self.stems is None or method.seed or isinstance(method, Estimates):
            return None
        return self.stems / naming.as_portable(method.label) / folder_of(mixture)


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
    tracks = [track for track in corpus.list_tracks(data, [*named, *sources], split != "test") if track.split == split]
    available = check_sources(named, tracks, data, split)
    corpus.check_scorable(tracks, named)
    groups = groups or default_groups([name for name in sources if name in available], available)
    require(groups, f"The {split} tracks have {', '.join(available)}: no pair to separate. Give --sources.")
    folder = cache.default_folder()
    places = scoring_rooms(rirs, sample_rate, max(4, n_mics or 0, *map(len, groups)), folder)
    cached = cache.cache_tracks(tracks, sample_rate, folder)
    cache.say_if_mixed_down(cached, "--images")
    return FixedMixtures(cached, groups, places, sample_rate, n_mics=n_mics)


def run(
    mixtures: Mixtures, model: Model, methods: Sequence[Method], out: Path, overwrite: bool = False, n_seeds: int = 1
) -> Results:
    """`compare` for the methods of one model."""
    return compare(mixtures, [(method, model) for method in methods], out, overwrite, n_seeds)


@torch.no_grad()
def compare(
    mixtures: Mixtures,
    runs: Sequence[Run],
    out: Path,
    overwrite: bool = False,
    n_seeds: int = 1,
    device: torch.device = CPU,
    with_museval: bool = False,
    description: Mapping[str, str] | None = None,
    chosen_metrics: Sequence[ChosenMetric] = (),
    save_stems: bool = False,
) -> Results:
    """Score what `out` doesn't hold yet, then write the tables, the plots and the report.

    Args:
        description: What the report says of the experiment, such as its corpus and its command.
        chosen_metrics: Further scores, from `choose_metrics`.
        save_stems: Keep each method's stems from its first seed, under `stems/<method>`.
    """
    require(n_seeds >= 1, f"--seeds must be 1 or more, not {n_seeds}.")
    scoring = _Scoring(n_seeds, device, with_museval, chosen_metrics, out / STEMS if save_stems else None)
    with files.claimed(out, "--out"):
        return _compare(mixtures, runs, out, overwrite, scoring, description)


def _compare(
    mixtures: Mixtures,
    runs: Sequence[Run],
    out: Path,
    overwrite: bool,
    scoring: _Scoring,
    description: Mapping[str, str] | None,
) -> Results:
    setup = {name: digest(parts) if parts else "" for name, parts in mixtures.identity().items()}
    fingerprints = {method.label: method.fingerprint(model) for method, model in runs}
    if (out / FILE).exists() and not overwrite:
        results = Results.open(out)
        if changed := [*results.differences(setup), *_changed(results, runs, fingerprints)]:
            require(
                _is_a_releases_doing(changed, results, runs), f"{out} holds results for other {changed[0]}. {REMEDY}"
            )
            return _report_as_it_is(results, out, changed[0])
    else:
        files.refuse_existing(out, [] if overwrite else [*TABLES, *report.FILES, *[STEMS] * bool(scoring.stems)])
        results = Results(setup)
    results.methods |= {
        method.label: {
            "method": fingerprints[method.label],
            "networks": _weights(model) if method.uses_networks else "",
        }
        for method, model in runs
    }
    results.description = dict(description or results.description)

    _score_all(results, mixtures, runs, out, scoring)
    require(results.rows, "No method takes so few microphones for these sources. Try --methods default,fastmnmf2.")
    _write_tables(results, out)
    shown = _main_runs(runs, results)
    examples = [
        _trace(results, each, shown, scoring.device)
        for each in track_progress(mixtures.examples(), "Tracing iterations")
    ]
    results.save(out)
    report.write(out, results, examples)
    return results


def _weights(model: Model) -> str:
    return digest(weights_of(model))


def _changed(results: Results, runs: Sequence[Run], fingerprints: Mapping[str, str]) -> Iterator[str]:
    """What the stored rows were made with, where it isn't what they would be made with now."""
    for method, model in runs:
        stored, now = results.methods.get(method.label, {}), fingerprints[method.label]
        if method.uses_networks and stored.get("networks", "") not in ("", _weights(model)):
            yield "networks"
        elif stored.get("method", now) != now:
            yield f"{'files' if isinstance(method, Estimates) else 'settings'} of {method.label}"


def _is_a_releases_doing(changed: Sequence[str], results: Results, runs: Sequence[Run]) -> bool:
    """Whether a new release accounts for all that has `changed`: by its bundled networks, or by how it scores."""
    causes = {each.partition(" ")[0] for each in changed} - ({"excerpts", "settings"} if results.is_upgraded else set())
    if causes == {"networks"}:
        return {_weights(model) for _, model in runs} == {_weights(load_model(BUNDLED))}
    return not causes


def _score_all(results: Results, mixtures: Mixtures, runs: Sequence[Run], out: Path, scoring: _Scoring) -> None:
    wanted = {metric.name for metric in scoring.chosen_metrics} | ({"museval_sdr"} if scoring.with_museval else set())
    by_key = defaultdict(list)
    for row in results.rows:
        by_key[row["mixture"], row["label"], row["seed"]].append(row)
    done = {key for key, rows in by_key.items() if wanted <= rows[0].keys()}
    skipped, saved_at = set(), time.monotonic()
    for index in track_progress(range(len(mixtures)), "Separating"):
        mixture = mixtures[index]
        for method, model in runs:
            for seed in range(1 if isinstance(method, Estimates) else scoring.n_seeds):
                key, folder = (index, method.label, seed), scoring.folder_for(replace(method, seed=seed), mixture)
                if key in done and (folder is None or (STEMS in by_key[key][0] and folder.exists())):
                    continue
                rows = _score(mixture, model, replace(method, seed=seed), scoring)
                if not rows:
                    skipped.add(method.label)
                    continue
                earlier = by_key.get(key) or [{}] * len(rows)  # They may have other metrics.
                by_key[key] = [{"mixture": index} | old | new for old, new in zip(earlier, rows, strict=True)]
                results.rows = list(chain(*by_key.values()))
                if time.monotonic() - saved_at > SAVING_SECONDS_PER_ROW * len(results.rows):
                    results.save(out)
                    saved_at = time.monotonic()
    if results.rows:
        results.save(out)
    if skipped:
        log.warning("Left out where there are fewer microphones than sources: %s.", ", ".join(sorted(skipped)))


def _trace(
    results: Results, mixture: KnownMixture, runs: Sequence[Run], device: torch.device
) -> tuple[KnownMixture, dict[str, Tensor]]:
    """Add the mixture's curves to `results`, and return it with its stems by method."""
    pair, stems = "-".join(mixture["sources"]), {}
    for method, model in runs:
        if (separated := _separate(mixture, model, method, device)) is None:
            continue
        stems[method.label] = separated
        is_traced = any((curve["pair"], curve["label"]) == (pair, method.label) for curve in results.curves)
        if type(method) is Method and not is_traced:
            separator = method.build(model, mixture["sources"]).to(device)
            points = improvement_by_iteration(separator, mixture, CURVE_STEP, device)
            results.curves.append({"pair": pair, "track": mixture["track"], "label": method.label, "points": points})
    return mixture, stems


def _report_as_it_is(results: Results, out: Path, changed: str) -> Results:
    """The command that made these results still shows them after a release has changed what they depend on."""
    log.warning(
        "%s holds results for other %s than this release's. These are its stored results, and nothing was scored. "
        "To score anew, give another --out.",
        out,
        changed,
    )
    _write_tables(results, out)
    if not (out / report.FILES[-1]).exists():  # or else its audio, which needs them, would be lost
        report.write(out, results, [])
    return results


def _write_tables(results: Results, out: Path) -> None:
    for name, rows in zip(TABLES, (results.rows, results.summary(), paired.differences(results.rows)), strict=True):
        if rows:
            write_csv(out / name, rows)
        else:
            (out / name).unlink(missing_ok=True)


def _separate(mixture: KnownMixture, model: Model, method: Method, device: torch.device) -> Tensor | None:
    separated = method.separate(model, mixture, device)
    return separated and _in_order(*separated, mixture)


def _in_order(stems: Tensor, is_named: bool, mixture: KnownMixture) -> Tensor:
    return metrics.best_order(stems, mixture["images"][:, 0], mixture["sources"] if is_named else None)


def _score(mixture: KnownMixture, model: Model, method: Method, scoring: _Scoring) -> list[dict[str, Any]]:
    """A row for each source, or none if the method can't take the mixture."""
    start = time.perf_counter()
    if (separated := method.separate(model, mixture, scoring.device)) is None:
        return []
    seconds = None if isinstance(method, Estimates) else time.perf_counter() - start
    stems, references = _in_order(*separated, mixture), mixture["images"][:, 0]
    sources, rate = names.numbered(mixture["sources"]), mixture["sample_rate"]
    if folder := scoring.folder_for(method, mixture):
        with files.staged(folder) as stage:
            for source, stem in zip(sources, stems, strict=True):
                audio.write_wav(stage / f"{source}.wav", stem, rate)
    more = dict(zip(("sir", "sar"), metrics.sir_and_sar(stems, references), strict=True))
    more |= metrics.museval(stems, references, rate) if scoring.with_museval else {}
    rows = []
    for n, scores in enumerate(scores_of(stems, mixture, chosen=scoring.chosen_metrics)):
        scores |= {name: math.nan if math.isnan(scores["sdri"]) else float(each[n]) for name, each in more.items()}
        rows.append(
            {"track": mixture["track"], "pair": "-".join(mixture["sources"]), "condition": mixture["condition"]}
            | {"label": method.label, "method": method.name, "alpha": method.alpha, "source": sources[n]}
            | dict.fromkeys(("sdr", "sir", "sar", "sdri"))  # These columns come first.
            | {"seconds": seconds, "seed": method.seed}
            | {name: value if math.isfinite(value) else None for name, value in scores.items()}
        )
        if folder and scoring.stems:
            rows[-1][STEMS] = (folder / f"{sources[n]}.wav").relative_to(scoring.stems.parent).as_posix()
    return rows


def _main_runs(runs: Sequence[Run], results: Results) -> list[Run]:
    """Those to trace and to listen to: all, but of each sweep only the best alpha."""
    means = {cell["label"]: cell["sdri"] or 0.0 for cell in results.summary() if cell["pair"] == ALL}
    by_mean = sorted((method for method, _ in runs if method.label in means), key=lambda method: means[method.label])
    best = {(method.name, method.model_name): method for method in by_mean}
    return [(method, model) for method, model in runs if best.get((method.name, method.model_name)) is method]
