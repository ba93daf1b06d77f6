"""Corpora, their cache, rooms, mixtures and the LightningDataModule."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_posm.data.datamodule import StemDataModule
    from lightning_posm.data.sampling import Augmentation
    from lightning_posm.data.scenes import Scenes

__all__ = ["Augmentation", "Scenes", "StemDataModule"]

_HOMES = {"Augmentation": "sampling", "Scenes": "scenes", "StemDataModule": "datamodule"}


def __getattr__(name: str) -> Any:
    """Import Lightning on first use: `demo` and `evaluate` use this package without it."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
