"""PoSM-IDLMA: named instrument stems from a recording made with several microphones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_posm.errors import InputError

if TYPE_CHECKING:
    from lightning_posm.bss import PoSMIDLMA
    from lightning_posm.separator import BleedRemover, Separator

__all__ = ["BleedRemover", "InputError", "PoSMIDLMA", "Separator"]
__version__ = "0.4.0"

_HOMES = {"PoSMIDLMA": "bss", "Separator": "separator", "BleedRemover": "separator"}


def __getattr__(name: str) -> Any:
    """Import torch on first use, so that `lightning-posm --help` answers at once."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
