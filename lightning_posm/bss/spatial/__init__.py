"""Spatial models: how each source reaches the microphones, and how that is fitted."""

from lightning_posm.bss.spatial.base import SpatialModel
from lightning_posm.bss.spatial.close import CloseMicrophones
from lightning_posm.bss.spatial.demixing import Demixing, IterativeProjection, PairwiseProjection
from lightning_posm.bss.spatial.full_rank import FullRank
from lightning_posm.bss.spatial.joint_diagonal import JointDiagonal
from lightning_posm.bss.spatial.source_steering import DereverberatingSourceSteering, SourceSteering

__all__ = [
    "CloseMicrophones",
    "Demixing",
    "DereverberatingSourceSteering",
    "FullRank",
    "IterativeProjection",
    "JointDiagonal",
    "PairwiseProjection",
    "SourceSteering",
    "SpatialModel",
]
