"""The header of an exported model or a checkpoint, and the limits that it is held to. See docs/formats.md."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from lightning_posm.bss import STFT, Settings, SourceModel, SpatialModel
from lightning_posm.bss.settings import AUTO
from lightning_posm.errors import InputError, require
from lightning_posm.names import clean
from lightning_posm.networks import FullBandNetwork, QualityNetwork
from lightning_posm.weights import upgrades
from lightning_posm.weights.tuning import Tuning
from lightning_posm.weights.upgrades import BUNDLED_ESTIMATOR, FORMAT_VERSION

KEY = "lightning_posm"
BEFORE_ADAPTATION = "before_adaptation"  # starts the keys of the networks that an adapted model started from
# Modules that serve all of a model's sources. Each name is a field of the header, and starts the keys of its weights.
OWN_MODELS = {"source_model": SourceModel, "spatial_model": SpatialModel}
COMPANIONS = {"full_band": FullBandNetwork, "quality": QualityNetwork} | OWN_MODELS

LIMITS = {
    "sample_rate": (1000, 384_000),
    "n_fft": (2, 2**17),
    "n_fft / hop_length": (2, 32),
    "the window's seconds": (0.002, 8),
    "n_bases": (1, 500),
    "n_outer": (1, 500),
    "n_outer * n_inner": (1, 5000),
    "ref_mic": (0, 63),
    "the number of adaptations": (0, 8),
    "seed": (-(2**63), 2**64 - 1),
}
LARGEST_ARGUMENT = 2**20  # No whole number that a network is built with may be larger, but for a seed.
MOST_ARGUMENTS = LONGEST_TERMS = 10_000


@dataclass(frozen=True)
class AdaptedTo:
    """One adaptation of a model to recordings."""

    sources: list[str]  # Its networks serve line-ups of these names. Other line-ups get the networks from before it.
    rate_before: int  # the sample rate of those earlier networks


@dataclass(frozen=True)
class ModelInfo:
    """All that is needed, beside the weights, to use a network."""

    sample_rate: int
    stft: STFT
    architecture: dict[str, Any]  # class_path and init_args
    separation: Settings  # what the network was validated with
    full_rank: Settings | None = None  # the same for more sources than microphones, if it was trained for that
    full_band: dict[str, Any] | None = None  # class_path and init_args of the short-window network, if there is one
    quality: Any = None  # the same of the quality estimator's network, or `BUNDLED_ESTIMATOR`
    source_model: dict[str, Any] | None = None  # the same of a user's own, or {} if plain values can't describe it
    spatial_model: dict[str, Any] | None = None
    tuning: Tuning = field(default_factory=Tuning)
    adapted_to: list[AdaptedTo] = field(default_factory=list)  # the latest first
    terms: str = ""  # of use, which every model that starts from this one inherits
    scores: dict[str, float] = field(default_factory=dict)  # of these weights in validation

    @property
    def tuning_for_close_tracks(self) -> Tuning:
        """`tuning`, in which close microphones get an array's number of network updates unless it has its own."""
        return replace(self.tuning, close_updates=self.tuning.close_updates or self.separation.n_outer)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: Any, origin: Path) -> "ModelInfo":
        """Read a header of any format version, and check it."""
        require(isinstance(stored, dict), f"{origin} was not written by lightning-posm. Use a file that was.")
        require(
            stored.get("format_version") in range(1, FORMAT_VERSION + 1),
            f"{origin} has format version {stored.get('format_version')!s:.20}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade lightning-posm.",
        )
        try:
            stored = upgrades.of_header(stored)
            full_rank = stored.get("full_rank") and _settings(stored["full_rank"])
            stft, separation = _typed(STFT, stored["stft"]), _settings(stored["separation"])
            companions = {name: stored.get(name) for name in COMPANIONS}
            info = cls(
                stored["sample_rate"],
                stft,
                stored["architecture"],
                separation,
                full_rank or None,
                tuning=Tuning(**stored["tuning"]),
                adapted_to=[
                    AdaptedTo(clean(each["sources"]), each["rate_before"]) for each in stored.get("adapted_to", [])
                ],
                terms=str(stored.get("terms", ""))[:LONGEST_TERMS],
                scores={str(name)[:200]: float(value) for name, value in stored.get("scores", {}).items()},
                **companions,
            )
            info.check_limits()
        except (KeyError, TypeError, AttributeError, OverflowError, RecursionError, ValueError) as error:
            raise InputError(
                f"{origin} has a damaged header ({str(error)[:200].rstrip('.')}). Export it again."
            ) from error
        return info

    def check_limits(self) -> None:
        """Refuse what would exhaust the memory or the patience of whoever opens the model."""
        stft, rates = self.stft, [self.sample_rate, *(each.rate_before for each in self.adapted_to)]
        require(all(type(rate) is int for rate in rates), "sample_rate must be a whole number.")
        values: list[tuple[str, float]] = [*(("sample_rate", rate) for rate in rates), ("n_fft", stft.n_fft)]
        values += [("n_fft / hop_length", stft.n_fft // stft.hop_length)]
        values += [("the window's seconds", stft.n_fft / max(rate, 1)) for rate in rates]
        values += [("the number of adaptations", len(self.adapted_to))]
        for settings in filter(None, (self.separation, self.full_rank)):
            values += [(name, getattr(settings, name)) for name in ("n_bases", "n_outer", "ref_mic", "seed")]
            values += [("n_outer * n_inner", settings.n_outer * settings.n_inner)]
        for name, value in values:
            low, high = LIMITS[name]
            require(low <= value <= high, f"{name} is {value:g}, outside the limits of {low} to {high}.")

        _check_architecture(self.architecture)
        for architecture in (getattr(self, name) for name in COMPANIONS):
            if architecture and architecture != BUNDLED_ESTIMATOR:
                _check_architecture(architecture)


def _check_architecture(architecture: dict[str, Any]) -> None:
    class_path, arguments = architecture["class_path"], architecture["init_args"]
    require(isinstance(class_path, str) and isinstance(arguments, dict), "class_path or init_args is of no use.")
    for count, (name, value) in enumerate(leaves("init_args", arguments)):
        require(count < MOST_ARGUMENTS, f"init_args holds more than the limit of {MOST_ARGUMENTS} values.")
        if isinstance(value, int) and "seed" not in name:
            limit = LIMITS[name][1] if name == "n_bases" else LARGEST_ARGUMENT
            require(abs(value) <= limit, f"{name} is {value}, over the limit of {limit}.")


def _settings(stored: dict[str, Any]) -> Settings:
    """The stored settings without `compiled`, since a file may not start a compiler."""
    return replace(_typed(Settings, stored), compiled=False)


def _typed(kind: Any, stored: dict[str, Any]) -> Any:
    """The dataclass `kind`, from values that are of its fields' types."""
    for each in fields(kind):
        value = stored.get(each.name, each.default)
        if each.type in (int, int | None):
            fits = type(value) is int
        elif each.type in (float, float | None) or (each.name == "alpha" and value != AUTO):
            fits = isinstance(value, int | float) and math.isfinite(value)
        else:
            fits = isinstance(value, int if each.type is bool else str)
        require(fits or value is None is each.default, f"{each.name} can't be {value!r:.40}.")
    return kind(**stored)


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """`value` and all that is nested in it, each with the key that it stands under."""
    yield name, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(str(key), item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from leaves(name, item)
