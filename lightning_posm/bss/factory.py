"""The source model and the spatial model that `Settings` stand for."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from lightning_posm.bss.settings import Settings
from lightning_posm.bss.sources import NMF, Laplace, Networks, Product, SourceModel, StudentsT
from lightning_posm.bss.sources.known import Known
from lightning_posm.bss.spatial import FullRank, IterativeProjection, JointDiagonal, PairwiseProjection, SpatialModel


def source_model_of(settings: Settings) -> SourceModel:
    """The paper's product of the networks and an NMF, or one of the related models."""
    model = Laplace() if settings.iva else Product([networks_of(settings), _nmf_of(settings)])
    return model if settings.nu is None else StudentsT(model, settings.nu)


def guided_model_of(settings: Settings, deviation: Tensor) -> SourceModel:
    """The same product, with a known `deviation` (sources, bins, frames) in the networks' place."""
    networks = networks_of(settings)
    return Product([Known(deviation, networks.weight, networks.epsilon, networks.floor), _nmf_of(settings)])


def _nmf_of(settings: Settings) -> NMF:
    return NMF(
        settings.n_bases,
        weight=settings.nmf_weight,
        seed=settings.seed,
        warmup=settings.nmf_warmup,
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
    return settings.spatial == "ip" and not (calls_networks or settings.iva or truncates)


def stored_for(separation: Settings, full_rank: Settings | None, changes: Mapping[str, Any]) -> list[Settings]:
    """Those of a model's two settings that apply. A caller who chooses the spatial model gets the one of its kind."""
    wanted, given = changes.get("spatial"), changes.get("spatial_model")
    if given is not None:
        wanted = "ip" if given.time_invariant else "full_rank"
    return [each for each in (separation, full_rank) if each and wanted in (None, each.spatial)] or [separation]
