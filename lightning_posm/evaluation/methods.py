"""The methods that the experiment compares."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from lightning_posm.bss import PoSMIDLMA, Settings
from lightning_posm.errors import require
from lightning_posm.networks.storage import Model
from lightning_posm.separator import Separator

EXTENSIONS = ("nmf_warmup", "consistency", "unscaled_nmf", "context", "wiener_refit", "post_filter")
SWEPT = ("posm", "posm-wx")  # the NMF fitted to the stems as the listing has it, and to W x as the derivation has it
RELATED: dict[str, dict[str, Any]] = {
    "t-ilrma": {"alpha": 1.0, "unscaled_nmf": True, "nu": 1000.0},
    "t-idlma": {"alpha": 0.0, "nu": 1000.0},
    "auxiva": {"alpha": 1.0, "iva": True, "n_outer": 100, "n_inner": 1},
    "ilrma-ip2": {"alpha": 1.0, "unscaled_nmf": True, "pairwise": True},
    "idlma-ip2": {"alpha": 0.0, "pairwise": True},
    "posm-ip2": {"alpha": 1e-3, "unscaled_nmf": True, "pairwise": True},
}


@dataclass(frozen=True)
class Method:
    """A way to separate. `changes` are to Algorithm 1 for the paper's methods, and else to our defaults."""

    name: str
    changes: dict[str, Any]
    seed: int = 0  # of the NMF's start. 0 leaves a model its own

    @property
    def alpha(self) -> float | None:
        """Its place in the paper's sweep."""
        return self.changes["alpha"] if self.name in ("ilrma", "idlma", *SWEPT, *RELATED) else None

    @property
    def label(self) -> str:
        return f"{self.name} {self.alpha:g}" if self.name in SWEPT else self.name

    def build(self, model: Model, sources: Sequence[str]) -> Separator:
        """Sources that `model` has no network for are left to NMF."""
        changes: dict[str, Any] = self.changes | ({"seed": self.seed} if self.seed else {})
        if self.name == "blind":
            return Separator.blind(len(sources), **changes)
        if self.alpha is None:
            return Separator.from_model(model, sources, **changes)
        networks = [None if self.alpha == 1 else model.networks.get(name) for name in sources]
        core = PoSMIDLMA(networks, stft=model.info.stft, **changes)
        return Separator(core, sources, model.info.sample_rate, follows_moves=False)


def choose_methods(names: Sequence[str], alphas: Sequence[float], defaults: Settings) -> list[Method]:
    """The methods that `names` stand for. Ablations are of those extensions that `defaults` use."""
    for alpha in alphas:
        require(0 < alpha < 1, f"--alphas must be between 0 and 1, not {alpha}. The two ends are idlma and ilrma.")
    plain, used = asdict(Settings()), asdict(defaults)
    known = {
        "ilrma": [Method("ilrma", {"alpha": 1.0})],
        "idlma": [Method("idlma", {"alpha": 0.0})],
        "posm": [Method("posm-wx", {"alpha": alpha, "unscaled_nmf": True}) for alpha in alphas],
        "posm-listing": [Method("posm", {"alpha": alpha}) for alpha in alphas],
        **{name: [Method(name, changes)] for name, changes in RELATED.items()},
        "default": [Method("default", {})],
        "default-idlma": [Method("default-idlma", {"alpha": 0.0})],
        "blind": [Method("blind", {})],
        "ablation": [Method(f"no-{key}", {key: plain[key]}) for key in EXTENSIONS if used[key] != plain[key]],
    }
    if defaults.wiener_refit:
        known["ablation"].append(Method("no-long_window", {"long_window": False}))
    known["paper"] = known["ilrma"] + known["idlma"] + known["posm"]
    known["related"] = [known[name][0] for name in RELATED]
    for name in names:
        require(name in known, f"Unknown method {name!r}. Choose from {', '.join(known)}.")
    return list({method.label: method for name in names for method in known[name]}.values())
