"""SDR improvement in the course of one separation."""

from torch import Tensor

from lightning_posm.bss import STFT, PoSMIDLMA
from lightning_posm.evaluation import metrics


def improvement_by_iteration(core: PoSMIDLMA, stft: STFT, images: Tensor, every: int) -> list[tuple[int, float]]:
    """(iteration, mean improvement before any post-filter) for images (sources, mics, samples)."""
    references, curve = images[:, core.settings.ref_mic], []
    for number, iteration in enumerate(core.iterate(stft(images.sum(0))), 1):
        if number % every == 0:
            stems = stft.inverse(iteration.stems(), images.shape[-1])
            curve.append((number, float(metrics.score(in_order(core, stems, references), references).sdri.nanmean())))
    return curve


def in_order(core: PoSMIDLMA, stems: Tensor, references: Tensor) -> Tensor:
    """Named stems as they are, and blind ones in their best order."""
    blind = all(network is None for network in core.networks)
    return metrics.best_order(stems, references) if blind else stems
