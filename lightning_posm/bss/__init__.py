"""The maths of PoSM-IDLMA, in torch alone. docs/method.md maps each equation to its function."""

from lightning_posm.bss.algorithm import Iteration
from lightning_posm.bss.mixture import Mixture
from lightning_posm.bss.posm_idlma import PoSMIDLMA
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.sources import SourceModel
from lightning_posm.bss.sources.dnn import ContextNetwork, Estimate, Features, Instrument, JointNetwork
from lightning_posm.bss.spatial import SpatialModel
from lightning_posm.bss.stft import STFT

__all__ = [
    "STFT",
    "ContextNetwork",
    "Estimate",
    "Features",
    "Instrument",
    "Iteration",
    "JointNetwork",
    "Mixture",
    "PoSMIDLMA",
    "Settings",
    "SourceModel",
    "SpatialModel",
]
