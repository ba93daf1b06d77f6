"""The scores that a user asks for by name: PESQ, STOI, and any metric of torchmetrics' kind."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import soxr
import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_posm.errors import InputError, require
from lightning_posm.evaluation.results import MEASURES, OTHER_COLUMNS
from lightning_posm.text import read_yaml
from lightning_posm.weights import classes

PESQ, STOI = "pesq", "stoi"
KNOWN = {PESQ: "pesq.PerceptualEvaluationSpeechQuality", STOI: "stoi.ShortTimeObjectiveIntelligibility"}
NARROW_BAND, WIDE_BAND = 8000, 16000  # PESQ's two rates
RATE_ARGUMENTS = ("fs", "sample_rate")
TAKEN = {*OTHER_COLUMNS, *MEASURES, "loss", "low", "high", "scored", "silent"} - set(KNOWN)


@dataclass(frozen=True)
class ChosenMetric:
    name: str  # of its column
    description: dict[str, Any]  # `class_path` and `init_args`

    def __call__(self, estimate: Tensor, reference: Tensor, sample_rate: int) -> dict[str, float]:
        """The score of one stem (samples). A metric with several values has numbered columns for the later ones."""
        signals = [each.detach().cpu().float() for each in (estimate, reference)]
        if self.name == PESQ and sample_rate not in (NARROW_BAND, WIDE_BAND):
            signals = [torch.from_numpy(soxr.resample(each.numpy(), sample_rate, WIDE_BAND)) for each in signals]
            sample_rate = WIDE_BAND
        metric = self.build(sample_rate)
        if self.name == PESQ:
            return {PESQ: _pesq(metric, *signals)}
        metric.update(*signals[: len(inspect.signature(metric.update).parameters)])  # some take no reference
        values = torch.as_tensor(metric.compute()).flatten().tolist()
        return {f"{self.name}_{n}" if n > 1 else self.name: value for n, value in enumerate(values, 1)}

    def build(self, sample_rate: int) -> Metric:
        """A metric that takes a sample rate is given the mixture's."""
        path = self.description["class_path"]
        kind = classes.imported(path)
        require(isinstance(kind, type) and issubclass(kind, Metric), f"{path} is no torchmetrics.Metric. Give one.")
        given: dict[str, Any] = dict.fromkeys(inspect.signature(kind).parameters.keys() & RATE_ARGUMENTS, sample_rate)
        given |= {"mode": "nb" if sample_rate == NARROW_BAND else "wb"} if self.name == PESQ else {}
        given |= self.description.get("init_args") or {}
        try:
            return classes.build({"class_path": path, "init_args": given}, classes.imported)
        except ModuleNotFoundError as error:
            raise InputError(
                f'{self.name} lacks a package ({error}). For PESQ and STOI, install ".[speech]".'
            ) from None


def choose_metrics(given: Sequence[str]) -> list[ChosenMetric]:
    """The metrics that are named by pesq, stoi, a class path or a YAML file. Like a config, this runs code."""
    chosen: dict[str, ChosenMetric] = {}
    for word in dict.fromkeys(given):
        if word.lower() in KNOWN:
            metric = ChosenMetric(word.lower(), {"class_path": f"torchmetrics.audio.{KNOWN[word.lower()]}"})
        elif word.lower().endswith((".yaml", ".yml")):
            metric = ChosenMetric(Path(word).stem.lower(), read_yaml(Path(word).expanduser()))
            require("class_path" in metric.description, f"{word} needs a class_path.")
        else:
            require("." in word, f"Unknown metric {word!r}. Give {', '.join(KNOWN)}, a class path or a YAML file.")
            metric = ChosenMetric(word.rpartition(".")[2].lower(), {"class_path": word})
        is_free = metric.name not in TAKEN and chosen.get(metric.name, metric) == metric
        require(is_free, f"Another column is called {metric.name}. Describe {word} in a YAML file of another name.")
        metric.build(WIDE_BAND)  # so that it fails before the work
        chosen[metric.name] = metric
    return list(chosen.values())


def _pesq(metric: Metric, estimate: Tensor, reference: Tensor) -> float:
    """NaN where PESQ finds no speech, or the clip is too short or silent."""
    from pesq import PesqError

    try:
        metric.update(estimate, reference)
    except (PesqError, ValueError):
        return math.nan
    return float(metric.compute())
