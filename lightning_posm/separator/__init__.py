"""The fit and render stages, and `Separator` and `BleedRemover`, which run the stages in order."""

from lightning_posm.separator.bleed_remover import BleedRemover
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.separator import Separator
from lightning_posm.separator.takes import debleed_take, separate_take

__all__ = ["BleedRemover", "Fit", "Separator", "debleed_take", "separate_take"]
