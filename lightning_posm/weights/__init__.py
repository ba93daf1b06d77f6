"""Exported models and checkpoints, which are read as untrusted files. See docs/formats.md."""

from lightning_posm.weights.model import Model
from lightning_posm.weights.waveform import waveform_model

__all__ = ["Model", "waveform_model"]
