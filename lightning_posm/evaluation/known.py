"""Separating a mixture whose sources are known, the same way for validation and for `evaluate`."""

from torch import Tensor

from lightning_posm.data.mixtures import KnownMixture
from lightning_posm.errors import InputError, require
from lightning_posm.evaluation import metrics
from lightning_posm.separator import Separator


def separate_known(
    separator: Separator, mixture: KnownMixture, sample_rate: int | None = None, ref_mic: int = 0
) -> Tensor:
    """Stems (sources, samples). A failure is an error that names the mixture, and never a score."""
    images = mixture["images"]
    if metrics.is_audible(images[:, ref_mic]).sum() < 2:  # nothing to separate: its rows are counted as silent
        return images[:, ref_mic].clone()
    separator.checks_quality = False  # the true score is at hand
    try:
        stems = separator(images.sum(0), sample_rate or mixture["sample_rate"], ref_mic=ref_mic)
    except InputError as error:
        raise InputError(f"{mixture['track']} in {mixture['condition']}: {error}") from error
    require(stems.isfinite().all(), f"{mixture['track']}: the stems are not finite. The networks have diverged.")
    return stems
