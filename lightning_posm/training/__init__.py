"""Losses, LightningModules and callbacks."""

from lightning_posm.training.optimizer import Muon
from lightning_posm.training.stages import FineTuning, ISTraining
from lightning_posm.training.unrolled import UnrolledTraining

__all__ = ["FineTuning", "ISTraining", "Muon", "UnrolledTraining"]
