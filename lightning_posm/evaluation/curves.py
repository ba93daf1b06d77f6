"""SDR improvement in the course of one separation."""

import torch

from lightning_posm import audio
from lightning_posm.data.mixtures import KnownMixture
from lightning_posm.evaluation import metrics
from lightning_posm.separator import Separator


def improvement_by_iteration(
    separator: Separator, mixture: KnownMixture, every: int, device: torch.device | None = None
) -> list[tuple[int, float]]:
    """(iteration, mean improvement) of the separator's core: in its networks' band, and before any post-filter."""
    images = audio.resample(mixture["images"], mixture["sample_rate"], separator.sample_rate).to(device)
    core, stft = separator.core_for(images.shape[1]), separator.stft
    references, curve = images[:, core.settings.ref_mic], []
    is_blind = all(network is None for network in core.networks)
    for number, iteration in enumerate(core.iterate(stft(images.sum(0))), 1):
        if number % every == 0:
            stems = stft.inverse(iteration.stems(), images.shape[-1])
            stems = metrics.best_order(stems, references, None if is_blind else mixture["sources"])
            curve.append((number, float(metrics.score(stems, references).sdri.nanmean())))
    return curve
