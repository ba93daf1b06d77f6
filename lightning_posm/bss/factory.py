"""The source model and the spatial model that `Settings` stand for."""

from collections.abc import Sequence

from torch import nn

from lightning_posm.bss.settings import Settings
from lightning_posm.bss.sources import NMF, Laplace, Networks, Product, SourceModel, StudentsT
from lightning_posm.bss.spatial import FullRank, IterativeProjection, PairwiseProjection, SpatialModel


def source_model_of(settings: Settings) -> SourceModel:
    """The paper's product of the networks and an NMF, or one of the related models."""
    nmf = NMF(
        settings.n_bases,
        weight=settings.alpha,
        seed=settings.seed,
        warmup=settings.nmf_warmup,
        start_from_networks=settings.spatial == "full_rank",
    )
    model = Laplace() if settings.iva else Product([networks_of(settings), nmf])
    return model if settings.nu is None else StudentsT(model, settings.nu)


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


def is_plain_ilrma(settings: Settings, networks: Sequence[nn.Module | None]) -> bool:
    """Whether the models of `settings` have nothing to do in an outer iteration."""
    calls_networks = settings.network_weight > 0 and any(network is not None for network in networks)
    truncates = settings.backprop_outer or settings.backprop_inner
    return settings.spatial == "ip" and not (calls_networks or settings.iva or truncates)
