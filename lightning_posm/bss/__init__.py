"""The maths of PoSM-IDLMA, in torch alone. docs/method.md maps each equation to its function."""

from lightning_posm.bss.posm_idlma import Iteration, PoSMIDLMA
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.source_model import ContextNetwork
from lightning_posm.bss.stft import STFT

__all__ = ["STFT", "ContextNetwork", "Iteration", "PoSMIDLMA", "Settings"]
