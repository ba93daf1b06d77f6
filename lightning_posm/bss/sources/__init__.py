"""Source models: what Algorithm 1 assumes of each source's variance."""

from lightning_posm.bss.sources.base import Refresh, SourceModel, Statistics
from lightning_posm.bss.sources.generalised_gaussian import GeneralisedGaussian
from lightning_posm.bss.sources.laplace import Laplace
from lightning_posm.bss.sources.networks import Networks
from lightning_posm.bss.sources.nmf import NMF
from lightning_posm.bss.sources.product import Product
from lightning_posm.bss.sources.student import StudentsT

__all__ = [
    "NMF",
    "GeneralisedGaussian",
    "Laplace",
    "Networks",
    "Product",
    "Refresh",
    "SourceModel",
    "Statistics",
    "StudentsT",
]
