"""A model and its tuning, and the exports and checkpoints that hold them. See docs/formats.md."""

from lightning_posm.weights.model import Model
from lightning_posm.weights.tuning import Tuning
from lightning_posm.weights.waveform import waveform_model

__all__ = ["Model", "Tuning", "waveform_model"]
