"""The fit and render stages, and `Separator` and `BleedRemover`, which run the stages in order."""

from lightning_posm.separator.blocks import BLOCK_FRAMES, MARGIN_FRAMES
from lightning_posm.separator.fitting import FIT_SAMPLES, FIT_SECONDS
from lightning_posm.separator.guides import UPPER_ALPHA
from lightning_posm.separator.module import BLIND, BLIND_STFT, Separator
from lightning_posm.separator.remover import BleedRemover

__all__ = [
    "BLIND",
    "BLIND_STFT",
    "BLOCK_FRAMES",
    "FIT_SAMPLES",
    "FIT_SECONDS",
    "MARGIN_FRAMES",
    "UPPER_ALPHA",
    "BleedRemover",
    "Separator",
]
