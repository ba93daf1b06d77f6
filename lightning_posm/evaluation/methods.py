"""The methods that the experiment compares."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from lightning_posm.bss import PoSMIDLMA, Settings
from lightning_posm.errors import require
from lightning_posm.networks.storage import Model
from lightning_posm.separator import Separator

EXTENSIONS = ("nmf_warmup", "consistency", "unscaled_nmf", "context", "wiener_refit", "post_filter")


@dataclass(frozen=True)
class Method:
    """A way to separate. `changes` are to Algorithm 1 for the paper's methods, and else to our defaults."""

    name: str
    changes: dict[str, float]

    @property
    def alpha(self) -> float | None:
        """Its place in the paper's sweep."""
        return self.changes["alpha"] if self.name in ("ilrma", "idlma", "posm") else None

    @property
    def label(self) -> str:
        return f"posm {self.alpha:g}" if self.name == "posm" else self.name

    def build(self, model: Model, sources: Sequence[str]) -> Separator:
        """Sources that `model` has no network for are left to NMF."""
        if self.name == "blind":
            return Separator.blind(len(sources))
        if self.alpha is None:
            return Separator.from_model(model, sources, **self.changes)
        networks = [None if self.alpha == 1 else model.networks.get(name) for name in sources]
        return Separator(PoSMIDLMA(networks, self.alpha, stft=model.info.stft), sources, model.info.sample_rate)


def choose_methods(names: Sequence[str], alphas: Sequence[float], defaults: Settings) -> list[Method]:
    """The methods that `names` stand for. Ablations are of those extensions that `defaults` use."""
    for alpha in alphas:
        require(0 < alpha < 1, f"--alphas must be between 0 and 1, not {alpha}. The two ends are idlma and ilrma.")
    plain, used = asdict(Settings()), asdict(defaults)
    known = {
        "ilrma": [Method("ilrma", {"alpha": 1.0})],
        "idlma": [Method("idlma", {"alpha": 0.0})],
        "posm": [Method("posm", {"alpha": alpha}) for alpha in alphas],
        "default": [Method("default", {})],
        "default-idlma": [Method("default-idlma", {"alpha": 0.0})],
        "blind": [Method("blind", {})],
        "ablation": [Method(f"no-{key}", {key: plain[key]}) for key in EXTENSIONS if used[key] != plain[key]],
    }
    if defaults.wiener_refit:
        known["ablation"].append(Method("no-long_window", {"long_window": False}))
    known["paper"] = known["ilrma"] + known["idlma"] + known["posm"]
    for name in names:
        require(name in known, f"Unknown method {name!r}. Choose from {', '.join(known)}.")
    return list({method.label: method for name in names for method in known[name]}.values())
