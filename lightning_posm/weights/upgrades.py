"""Bringing what earlier releases stored up to today's format. No other file knows of an earlier version.

Each function takes plain values as they were read, and returns them as this release would have written them.
"""

import re
from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 4  # of exports, checkpoints and experiment.json
BUNDLED_ESTIMATOR = "bundled"  # in a header's `quality`
UNRECORDED_TERMS = (
    "These weights go back to a release that recorded no terms. If they started from the bundled weights, they are for "
    "non-commercial research use only."
)


def of_header(header: Mapping[str, Any]) -> dict[str, Any]:
    """The header of an export or a checkpoint. A field or a setting that versions 1 and 2 lack has its default."""
    header = dict(header)
    if header["format_version"] < 4:
        header["quality"] = header.get("quality") or BUNDLED_ESTIMATOR
        header["terms"] = UNRECORDED_TERMS
        header["tuning"] = _tuning_of_version_3(header)
        for name in ("separation", "full_rank"):
            if header.get(name):  # 0 turned off the Wiener filter alone, and left the full-band masks on
                header[name] = header[name] | {"post_filter": header[name].get("post_filter") or None}
        # A checkpoint has the parameters of these models, but not their classes.
        header |= {name: {} for name in ("source_model", "spatial_model") if name in header.get("not_stored", ())}
    return header | {"format_version": FORMAT_VERSION}


def _tuning_of_version_3(header: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers that were then in the code, as far as they applied to this model."""
    full_band = header.get("full_band")
    is_joint = "instruments" in header["architecture"]["init_args"]
    tuning: dict[str, Any] = {
        "updates_per_source": 2 * is_joint,
        "early_frames": 110,
        "block_updates": 2,
        "misplaced_share": 0.02,
        "doubtful_leakage": 0.08,
        "close_updates": 3,
        "close_guide_exponent": 0.7,
        "n_usual_sources": 5,
        "bfloat16": bool(full_band),
    }
    if header["separation"].get("wiener_refit"):
        tuning |= {"players_in_rest": ["vocals", "bass", "drums"], "band_leakage": 0.02}
        tuning |= {"wide_leakage": 0.5 * bool(full_band)}
    if not (full_band and set(full_band["init_args"]["instruments"]) == {"speech", "rest"}):
        tuning |= {"least_mask_share": 0.2, "crowded_mask_share": 0.6, "large_correction": 0.012}
        tuning |= {"low_sources": ["bass"], "low_hertz": [129.2, 215.3]}
    return tuning


def of_checkpoint(checkpoint: dict[str, Any], key: str) -> dict[str, Any]:
    """A Lightning checkpoint whose header is under `key`."""
    header, callbacks = checkpoint[key], checkpoint.get("callbacks")
    version = header["format_version"]
    if version < 3:
        stored = checkpoint.get("hyper_parameters", {})
        of_the_stage = ("n_outer", "backprop_outer", "snr_weight", "centre_frame", "warmup_steps", "decay_share")
        header["not_stored"] = [name for name in of_the_stage if name not in stored]
    if version == 2 and isinstance(callbacks, dict):  # version 1 validated in another way, so its best score is dropped
        best = (state for name, state in callbacks.items() if "'monitor': 'val/sdri'" in str(name))
        callbacks.setdefault("lightning_posm.best", next(best, {}))
    if isinstance(data := checkpoint.get("StemDataModule"), dict) and "samples" not in data:
        data |= {"samples": {}, "corpus": _corpus_of_version_1(data["corpus"], header["sources"])}
    return checkpoint | {key: of_header(header)}


def _corpus_of_version_1(digests: Mapping[str, str], sources: list[str]) -> dict[str, str | None]:
    """It counted sums of instruments as stems, and its synthesised files held the time of their writing."""
    sums = {"mixture", "mix", "linear_mixture", "accompaniment", "instrumental", "no_vocals"} - set(sources)
    return {
        name: None if name.startswith("Synthetic - ") else digest
        for name, digest in digests.items()
        if name.rpartition("/")[2] not in sums
    }


def of_results(results: dict[str, Any]) -> dict[str, Any]:
    """The content of experiment.json, without its version."""
    version = results.pop("format_version")
    if version == FORMAT_VERSION:
        return results
    rows = [row | {"seed": row.get("seed", 0)} for row in results["rows"]]
    methods, curves = results.get("methods", {}), results.get("curves", [])
    if version < 3:  # one fingerprint of the weights stood for all rows, and the settings had none
        networks = results["setup"].pop("networks")
        methods = {row["label"]: {"networks": networks} for row in rows}
    labels = {}
    for row in rows:
        method = _RENAMED_METHODS.get(row["method"], row["method"])
        label = method + row["label"].removeprefix(row["method"])
        if row["alpha"] is not None:  # the label of one of the paper's methods says what its settings are
            methods.get(row["label"], {}).pop("method", None)
            if row["condition"] == "recorded" or "+" in row["condition"]:  # a long recording's frames were thinned
                label = f"{label} (0.3)"
        labels[row["label"]] = label
        row |= {"method": method, "label": label}
    return results | {
        "setup": results["setup"] | {"excerpts": ""},
        "rows": rows,
        "curves": [curve | {"label": labels.get(curve["label"], curve["label"])} for curve in curves],
        "methods": {labels[label]: fingerprints for label, fingerprints in methods.items() if label in labels},
        "description": {name: _without_folders(text) for name, text in results.get("description", {}).items()},
        "is_upgraded": True,
    }


def _without_folders(text: str) -> str:
    """A report is made to be shared, and its description held the user's absolute paths."""
    return re.sub(r"(?:(?<=[ ='])|^)(?:/|[A-Za-z]:\\)(?:(?:(?! -|, )[^/\\'])*[/\\])*", "", text)


_RENAMED_METHODS = {"posm-wx": "posm", "posm": "posm-listing", "ilrma": "ilrma-listing"}
