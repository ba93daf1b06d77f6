"""Every option of the separation, and the source model and the spatial model that the options stand for."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from torch import Tensor, nn

from lightning_posm.bss.sources import NMF, Activity, Laplace, Networks, Product, SourceModel, StudentsT
from lightning_posm.bss.sources.networks import Known
from lightning_posm.bss.spatial import FullRank, IterativeProjection, JointDiagonal, PairwiseProjection, SpatialModel
from lightning_posm.errors import require

ONLY_FOR_IP = ("nu", "pairwise", "iva")
AUTO = "auto"
FIRST_ALPHA = {"ip": 0.5, "full_rank": 0.3}  # under "auto", while the networks lead


@dataclass(frozen=True)
class Settings:
    """Options of `PoSMIDLMA`, as a config or a model file has them. The defaults follow the paper's pseudocode.

    Args:
        alpha: Weight of the NMF in the product of source models. 0 is IDLMA and 1 is ILRMA. "auto" lets the networks
            lead. A `Separator` then tries again, with the NMF leading, if the recording shows that they went wrong.
        n_bases: K, the NMF's bases for each source.
        n_outer: L, the number of network updates.
        n_inner: L', the NMF and demixing updates after each network update.
        epsilon: Floor of the networks' variance.
        relative_floor: Take `epsilon` relative to that variance's mean, so that level changes nothing.
        beta: Weight of the networks. By default 1 - alpha.
        ref_mic: The microphone that the stems sum to, counted from 0.
        seed: Seed of the NMF's random start.
        nmf_warmup: Hold the NMF back for this many network updates.
        consistency: Give the networks the nearest spectrogram that a waveform can have.
        unscaled_nmf: Fit the NMF to W x, as the paper's derivation does, and not to the stems as projected back, as its
            listing does. `PoSMIDLMA` has this on by default. A config has to ask for it.
        context: Show each `ContextNetwork` the rest of the mixture beside its own stem.
        wiener_refit: In the last network update, take R_dnn from the Wiener-filtered stems, so that the result
            gains from that filter and stays linear.
        post_filter: Strength of the Wiener filter on the result, up to 1. By default there is none. 0 also turns off
            the masks of a `Separator`'s full-band network, and so gives the spatial model's own result.
        wiener_leak: Share of a source's power that the Wiener filter expects in another stem.
        backprop_outer: Let gradients through only this many of the last network updates, which bounds
            memory. By default, through all.
        compiled: Run the inner iteration through `torch.compile`.
        spatial: "ip", the paper's demixing matrices, or "full_rank", which also takes more sources than microphones.
        floor_by_bin: Add `epsilon` times each bin's own mean to the networks' variance, in place of the floor.
        backprop_inner: Let gradients through only this many of the last iterations after each network update.
        nu: Model the sources by Student's t with so many degrees of freedom, as t-IDLMA and t-ILRMA do.
        pairwise: Update two rows of W at once (IP2).
        iva: Give every source the spherical Laplace model, renewed in place of a network update. With `n_inner=1`
            that is AuxIVA.
        gamma: Weight of a third factor in the product, each source's `Activity`. At 0 there is none.
    """

    alpha: float | Literal["auto"] = 0.5
    n_bases: int = 20
    n_outer: int = 10
    n_inner: int = 10
    epsilon: float = 0.1
    relative_floor: bool = True
    beta: float | None = None
    ref_mic: int = 0
    seed: int = 0
    nmf_warmup: int = 0
    consistency: bool = False
    unscaled_nmf: bool = False
    context: bool = False
    wiener_refit: bool = False
    post_filter: float | None = None
    wiener_leak: float = 0.1
    backprop_outer: int | None = None
    compiled: bool = False
    spatial: Literal["ip", "full_rank"] = "ip"
    floor_by_bin: bool = False
    backprop_inner: int | None = None
    nu: float | None = None
    pairwise: bool = False
    iva: bool = False
    gamma: float = field(default=0.0, repr=False)  # Stored results hold digests of the `repr`.

    def __post_init__(self) -> None:
        is_alpha = self.alpha == AUTO or (not isinstance(self.alpha, str) and 0 <= self.alpha <= 1)
        require(is_alpha, f'alpha must be from 0 to 1 or "auto", not {self.alpha!r}.')
        for name in ("beta", "gamma", "post_filter", "wiener_leak"):
            value = getattr(self, name)
            require(value is None or 0 <= value <= 1, f"{name} must be from 0 to 1, not {value}.")
        least = dict.fromkeys(("n_bases", "n_outer", "n_inner", "backprop_outer", "backprop_inner"), 1)
        least |= {"ref_mic": 0, "nmf_warmup": 0}
        for name, lowest in least.items():
            value = getattr(self, name)
            require(value is None or value >= lowest, f"{name} must be {lowest} or more, not {value}.")
        require(self.spatial in ("ip", "full_rank"), f"spatial must be ip or full_rank, not {self.spatial!r}.")
        require(0 < self.epsilon < math.inf, f"epsilon must be above 0, not {self.epsilon}.")
        require(self.nu is None or 0 < self.nu < math.inf, f"nu must be above 0, not {self.nu}.")
        for name in ONLY_FOR_IP:
            require(self.spatial == "ip" or not getattr(self, name), f'{name} needs spatial="ip".')
        require(self.alpha or self.network_weight, "alpha and beta are both 0: give a source model some weight.")

    @property
    def is_the_papers(self) -> bool:
        """Whether this is Algorithm 1 with a fixed alpha, and with none of our extensions."""
        extensions = (self.nmf_warmup, self.consistency, self.context, self.wiener_refit, self.post_filter)
        return self.alpha != AUTO and self.spatial == "ip" and not (any(extensions) or self.floor_by_bin or self.gamma)

    @property
    def network_weight(self) -> float:
        """The paper's beta."""
        return 1 - self.nmf_weight if self.beta is None else self.beta

    @property
    def nmf_weight(self) -> float:
        """alpha as a number."""
        return FIRST_ALPHA[self.spatial] if isinstance(self.alpha, str) else self.alpha

    def with_fixed_alpha(self) -> "Settings":
        """The settings of the first separation under "auto". Without a warm-up, the NMF joins for the last update."""
        if self.alpha != AUTO:
            return self
        return replace(self, alpha=self.nmf_weight, nmf_warmup=self.nmf_warmup or self.n_outer - 1)


def source_model_of(settings: Settings) -> SourceModel:
    """The paper's product of the networks and an NMF, or one of the related models."""
    factors = [networks_of(settings), _nmf_of(settings), *([Activity(settings.gamma)] if settings.gamma else [])]
    model = Laplace() if settings.iva else Product(factors)
    return model if settings.nu is None else StudentsT(model, settings.nu)


def guided_model_of(settings: Settings, deviation: Tensor) -> SourceModel:
    """The settings' product, with a known `deviation` (sources, bins, frames) in the networks' place."""
    networks = networks_of(settings)
    return Product([Known(deviation, networks.weight, networks.epsilon, networks.floor), _nmf_of(settings)])


def _nmf_of(settings: Settings) -> NMF:
    return NMF(
        settings.n_bases,
        weight=settings.nmf_weight,
        seed=settings.seed,
        warmup=settings.with_fixed_alpha().nmf_warmup,
        start_from_networks=settings.spatial == "full_rank",
    )


def networks_of(settings: Settings) -> Networks:
    return Networks(
        weight=settings.network_weight,
        epsilon=settings.epsilon,
        floor="bin" if settings.floor_by_bin else "relative" if settings.relative_floor else "absolute",
        consistency=settings.consistency,
        context=settings.context,
        wiener_refit=settings.wiener_refit,
        wiener_leak=settings.wiener_leak,
    )


def with_network_options(model: Any, settings: Settings) -> Any:
    """A user's source model, in which each `Networks` has taken from `settings` the options that it wasn't given.

    The model itself is left as it is, and the result shares its parameters.
    """
    if not any(isinstance(each, Networks) for each in model.modules()):
        return model
    result = copy(model)
    result._modules = {
        name: with_network_options(child, settings) for name, child in model._modules.items() if child is not None
    }
    if isinstance(model, Networks):
        stored = networks_of(settings)
        vars(result).update({name: getattr(stored, name) for name in model.not_given})
    return result


def spatial_model_of(settings: Settings) -> SpatialModel:
    if settings.spatial == "full_rank":
        return FullRank()
    kind = PairwiseProjection if settings.pairwise else IterativeProjection
    return kind(project_back=not (settings.unscaled_nmf or settings.iva))


def stand_in_for(settings: Settings, n_mics: int) -> SpatialModel | None:
    """The full-rank model inverts a matrix for each bin and frame, which is quick only for two microphones."""
    return JointDiagonal(gains_by_bin=True) if settings.spatial == "full_rank" and n_mics > 2 else None


def is_plain_ilrma(settings: Settings, networks: Sequence[nn.Module | None]) -> bool:
    """Whether the models of `settings` have nothing to do in an outer iteration."""
    calls_networks = settings.network_weight > 0 and any(network is not None for network in networks)
    truncates = settings.backprop_outer or settings.backprop_inner
    return settings.spatial == "ip" and not (calls_networks or settings.iva or settings.gamma or truncates)


def stored_for(
    separation: Settings, full_rank: Settings | None, changes: Mapping[str, Any]
) -> tuple[Settings, Settings | None]:
    """A model's settings, and those for more sources than microphones. Choosing a spatial model leaves only one."""
    wanted, given = changes.get("spatial"), changes.get("spatial_model")
    if given is not None:
        wanted = "ip" if given.time_invariant else "full_rank"
    if wanted is None:
        return separation, full_rank
    if full_rank and wanted == "full_rank" and separation.spatial != "full_rank":
        return full_rank, None
    return separation, None
