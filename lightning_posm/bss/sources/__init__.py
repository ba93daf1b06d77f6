"""Source models: what Algorithm 1 assumes of each source's variance."""

from lightning_posm.bss.sources.activity import Activity
from lightning_posm.bss.sources.base import Refresh, SourceModel, Statistics
from lightning_posm.bss.sources.heavy_tailed import GeneralisedGaussian, Laplace, StudentsT
from lightning_posm.bss.sources.networks import Networks
from lightning_posm.bss.sources.nmf import NMF
from lightning_posm.bss.sources.product import Product

__all__ = [
    "NMF",
    "Activity",
    "GeneralisedGaussian",
    "Laplace",
    "Networks",
    "Product",
    "Refresh",
    "SourceModel",
    "Statistics",
    "StudentsT",
]
