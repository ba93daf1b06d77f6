"""Losses, LightningModules and callbacks."""

from lightning_posm.training.adaptation import Adaptation
from lightning_posm.training.full_band_training import FullBandTraining
from lightning_posm.training.optimizer import Muon
from lightning_posm.training.quality_training import QualityTraining
from lightning_posm.training.separation_losses import FinalSNR, LossAfterEachUpdate, SeparationLoss
from lightning_posm.training.single_channel import ISTraining
from lightning_posm.training.through_separator import FineTuning, SeparatorTraining, UnrolledTraining

__all__ = [
    "Adaptation",
    "FinalSNR",
    "FineTuning",
    "FullBandTraining",
    "ISTraining",
    "LossAfterEachUpdate",
    "Muon",
    "QualityTraining",
    "SeparationLoss",
    "SeparatorTraining",
    "UnrolledTraining",
]
