"""The maths of PoSM-IDLMA, in torch alone. docs/method.md maps each equation to its function."""

from lightning_posm.bss.evidence import Evidence
from lightning_posm.bss.iteration import Iteration
from lightning_posm.bss.joint import Instrument, JointNetwork
from lightning_posm.bss.posm_idlma import PoSMIDLMA
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.source_model import ContextNetwork, Estimate
from lightning_posm.bss.stft import STFT

__all__ = [
    "STFT",
    "ContextNetwork",
    "Estimate",
    "Evidence",
    "Instrument",
    "Iteration",
    "JointNetwork",
    "PoSMIDLMA",
    "Settings",
]
