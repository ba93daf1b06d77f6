"""Losses of a separation's iterations, for `SeparatorTraining`."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_posm.bss import STFT, Instrument, Iteration
from lightning_posm.bss.tensors import power
from lightning_posm.errors import require
from lightning_posm.names import OTHER, PART_OF_OTHER, REST
from lightning_posm.training.losses import compressed_error, negative_snr, negative_snr_in_a_band, permutation_invariant

# Every so many steps, a joint network also learns as plain Algorithm 1 calls it: for one source by itself.
ALONE_EVERY = 4


class Target(NamedTuple):
    """What an example should be separated into, and what else a loss may need."""

    sources: Sequence[str]
    references: Tensor  # (batch, sources, samples)
    stft: STFT
    networks: Mapping[str, nn.Module]  # all of the run's, by name
    wiener_leak: float
    is_close: bool  # whether each source is a close microphone's track
    rng: np.random.Generator
    step: int

    def waveforms(self, stems: Sequence[Tensor]) -> Tensor:
        return self.stft.inverse(torch.stack(list(stems)), self.references.shape[-1])

    def magnitude(self, waveforms: Tensor) -> Tensor:
        return power(self.stft(waveforms)).sqrt()

    def references_for(self, stems: Tensor) -> Tensor:
        """The references, with those of one name in the order that fits `stems` best. Close tracks have their own."""
        return (
            self.references if self.is_close else permutation_invariant(self.references, stems.detach(), self.sources)
        )


class SeparationLoss(nn.Module):
    """Base of the losses. A subclass defines `forward`."""

    reaches_the_spatial_model = True  # whether gradients go through it, and so need clipping bin by bin
    # The shares of pairs, with `rest` and without, that get the full-rank model, as they may in a second attempt.
    full_rank_shares = (0.0, 0.0)

    def forward(self, iterations: Iterator[Iteration], target: Target) -> dict[str, Tensor]:
        """The "loss" of an example's outer iterations. "snr" and "loss/<source>" are logged too, if they are given."""
        raise NotImplementedError

    def settings(self, n_outer: int) -> dict[str, Any]:
        """Changes to the separator's settings in training."""
        return {}


class FinalSNR(SeparationLoss):
    """The negative SNR of the last iteration's stems.

    With `wiener_refit`, the Wiener-filtered stems count as much as the result. `post_filter` plays no part.
    """

    def forward(self, iterations: Iterator[Iteration], target: Target) -> dict[str, Tensor]:
        last = deque(iterations, maxlen=1).pop()
        output = last.network_output()
        stems = target.waveforms(
            [last.stems(), *([] if output is None or output.filtered is None else [output.filtered])]
        )
        by_source = negative_snr(stems, target.references_for(stems[0])).mean((0, 1))
        return {"loss": by_source.mean()} | {
            f"loss/{name}": each for name, each in zip(target.sources, by_source, strict=True)
        }


class LossAfterEachUpdate(SeparationLoss):
    """After every network update: the error of the networks' deviations, and the stems' negative SNR.

    Args:
        snr_weight: Weight of the second.
    """

    full_rank_shares = (0.7, 0.2)

    def __init__(self, snr_weight: float = 0.3) -> None:
        super().__init__()
        require(snr_weight >= 0, f"snr_weight can't be negative, as {snr_weight} is.")
        self.snr_weight = snr_weight
        self.reaches_the_spatial_model = snr_weight > 0

    def settings(self, n_outer: int) -> dict[str, Any]:
        return {"wiener_refit": False} | ({"n_inner": 1} if n_outer == 1 and not self.snr_weight else {})

    def forward(self, iterations: Iterator[Iteration], target: Target) -> dict[str, Tensor]:
        losses = []
        for iteration in iterations:
            loss, snr = self._of_update(iteration, target)
            losses.append(loss)
        is_joint = all(isinstance(target.networks.get(name), Instrument) for name in target.sources)
        if target.step % ALONE_EVERY == 0 and is_joint and not target.is_close:
            losses.append(self._of_one_stem(iteration.stems().detach(), target))
        return {"loss": torch.stack(losses).mean(), "snr": snr}

    def _of_update(self, iteration: Iteration, target: Target) -> tuple[Tensor, Tensor]:
        """The loss, and the SNR of the best stems."""
        output = iteration.network_output()
        with torch.set_grad_enabled(self.snr_weight > 0 and torch.is_grad_enabled()):
            results = [iteration.stems()]
            if output is not None and output.stems is not None:  # what the post-filter would have given
                if not target.is_close and iteration.problem.spatial_model.time_invariant:
                    results.append(output.estimate.filter(output.stems, target.wiener_leak))
                elif target.is_close and output.estimate.kept is not None:
                    results.append(output.estimate.kept * output.stems)
            stems = target.waveforms(results)
            references = target.references_for(stems[0])
            snr = -negative_snr_in_a_band(stems, references)
        loss = -self.snr_weight * snr.mean()
        if output is not None:
            magnitude = target.magnitude(references)
            loss = loss + compressed_error(output.estimate.deviation, magnitude, magnitude)
        return loss, snr[-1].detach().mean()

    def _of_one_stem(self, stems: Tensor, target: Target) -> Tensor:
        """Shown one stem, the network should find that stem's instrument in it, and none of one that isn't playing."""
        sources, rng, networks = target.sources, target.rng, target.networks
        n = int(rng.choice([n for n, name in enumerate(sources) if name != REST]))
        references = target.references_for(target.waveforms([stems])[0])
        if rng.random() < 0.2:
            mixture = stems.sum(1, keepdim=True).abs()
            alike = [references[:, k] for k, name in enumerate(sources) if name == sources[n]]
            wanted = target.magnitude(torch.stack(alike, 1).sum(1, keepdim=True))
            return compressed_error(networks[sources[n]](mixture), wanted, mixture)
        stem, wanted = stems[:, n, None].abs(), target.magnitude(references[:, n, None])
        vague = PART_OF_OTHER if sources[n] == OTHER else [OTHER] if sources[n] in PART_OF_OTHER else []
        absent = rng.permutation([name for name, each in networks.items() if name not in (*sources, *vague, REST)])
        targets = {sources[n]: wanted} | dict.fromkeys(absent[:1], 0 * wanted)
        unit = stem + 0.01 * stems.abs().mean()
        return torch.stack(
            [compressed_error(networks[name](stem), each, unit) for name, each in targets.items()]
        ).mean()
