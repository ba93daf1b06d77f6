"""Training a `JointNetwork` on scenes, with a loss after every network update."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_posm.bss import Instrument, Iteration, bleed, evidence, projection
from lightning_posm.errors import require
from lightning_posm.networks.names import OTHER, PART_OF_OTHER, REST
from lightning_posm.training.gradients import steadied
from lightning_posm.training.losses import compressed_error, in_best_order, negative_snr_in_a_band
from lightning_posm.training.source_models import SourceModels

ALONE_EVERY = 4  # steps, the network also learns as plain Algorithm 1 calls it: for one source by itself
CLOSE_UPDATES = 3  # at most, for close microphones
REST_AS_A_BAND = 0.7  # the share of two-microphone mixtures with `rest` in which it counts as one source more


class UnrolledTraining(SourceModels):
    """Trains through both spatial models, one network update at a time.

    Each update has its own loss, and its gradient stops at the update before. So every call of a network is learned
    from, at the cost of one backward pass, and more updates can be run later than were trained.

    A mixture with more sources than microphones is separated by `full_rank`, and any other by `separation`.

    Args:
        n_outer: Each mixture gets a number of network updates from this range.
        snr_weight: Weight of the stems' SNR, beside the error of the networks' own deviations. At 0 no gradient goes
            through the spatial model, which is the quickest way to start.
    """

    multichannel = True

    def __init__(self, n_outer: tuple[int, int] = (3, 5), snr_weight: float = 0.3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(1 <= n_outer[0] <= n_outer[1], f"n_outer must be a rising range from 1 or more, not {n_outer}.")
        require(snr_weight >= 0, f"snr_weight can't be negative, as {snr_weight} is.")
        require(self.separation.network_weight, "With alpha 1 the networks play no part and can't train. Lower it.")
        self.n_outer, self.snr_weight = n_outer, snr_weight

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        examples, on_every_rank = batch["examples"], np.random.default_rng(self.global_step)
        n_outer = on_every_rank.integers(*self.n_outer, len(examples), endpoint=True).tolist()
        results = [self._loss(example, n_outer[n], batch["seed"] + n) for n, example in enumerate(examples)]
        loss, negative_snr = (torch.stack(each).mean() for each in zip(*results, strict=True))
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        self.log("train/snr", -negative_snr, batch_size=1)
        return loss

    def _loss(self, example: dict[str, Any], n_outer: int, seed: int) -> tuple[Tensor, Tensor]:
        """The mean loss of a mixture's updates, and the negative SNR after the last."""
        if example.get("tracks"):
            return self._loss_close(example, min(n_outer, CLOSE_UPDATES))
        sources, images, rng = example["sources"], example["images"], np.random.default_rng(seed)
        x, references = self.stft(images.sum(1) + example.get("noise", 0)), images[:, :, self.separation.ref_mic]
        changes: dict[str, Any] = {"n_outer": n_outer, "backprop_outer": 1, "wiener_refit": False, "seed": seed}
        changes |= {"n_inner": 1} if n_outer == 1 and not self.snr_weight else {}
        rest_is_a_band = REST in sources and x.shape[1] == 2 and rng.random() < REST_AS_A_BAND
        separator = self.separator(sources, x.shape[1] - rest_is_a_band, **changes)
        losses = []
        with steadied(self.networks if self.snr_weight else (), self.loss_scale):
            for iteration in separator.iterate(x, every=False):
                loss, negative_snr = self._update_loss(iteration, references, sources)
                losses.append(loss)
        if self.global_step % ALONE_EVERY == 0 and isinstance(separator.networks[0], Instrument):
            losses.append(self._loss_alone(iteration.stems().detach(), references, sources, rng))
        return torch.stack(losses).mean(), negative_snr

    def _update_loss(self, iteration: Iteration, references: Tensor, sources: Sequence[str]) -> tuple[Tensor, Tensor]:
        assert iteration.estimate is not None
        with torch.set_grad_enabled(bool(self.snr_weight)):
            results = [iteration.stems()]
            if iteration.heard is not None and iteration.model is projection:  # what the post-filter would have given
                results.append(iteration.estimate.filter(iteration.heard, self.separation.wiener_leak))
            stems = self.stft.inverse(torch.stack(results), references.shape[-1])
            references = in_best_order(references, stems[0].detach(), sources)
            negative_snr = negative_snr_in_a_band(stems, references)
        target = self._magnitude(references)
        loss = compressed_error(iteration.estimate.deviation, target, target) + self.snr_weight * negative_snr.mean()
        return loss, negative_snr[-1].detach().mean()

    def _loss_close(self, example: dict[str, Any], n_outer: int) -> tuple[Tensor, Tensor]:
        """As `_loss`, for a microphone on each player. Every track is brought to the same level."""
        images, tracks = example["images"][0], (example["images"].sum(1) + example["noise"])[0]
        level = tracks.std(1, keepdim=True) + 1e-4 * tracks.std() + 1e-20
        references = (images[example["tracks"], range(len(tracks))] / level)[None]
        target, networks = (
            self._magnitude(references),
            [self.model.networks.get(name) for name in (example["sources"][n] for n in example["tracks"])],
        )
        losses = []
        with steadied(self.networks, self.loss_scale):
            for update in islice(bleed.iterate(self.stft(tracks / level), example["tracks"], networks), n_outer):
                deviation, kept = update.estimate
                results = [update.after] if kept is None else [update.after, kept[0] * update.before]
                stems = self.stft.inverse(torch.stack(results), tracks.shape[-1])
                negative_snr = negative_snr_in_a_band(stems, references)
                losses.append(compressed_error(deviation, target, target) + self.snr_weight * negative_snr.mean())
        return torch.stack(losses).mean(), negative_snr[-1].detach().mean()

    def _loss_alone(
        self, stems: Tensor, references: Tensor, sources: Sequence[str], rng: np.random.Generator
    ) -> Tensor:
        """Shown one stem, the network should find that stem's instrument in it, and none of one that isn't playing."""
        n = rng.choice([n for n, name in enumerate(sources) if name != REST])
        references = in_best_order(references, self.stft.inverse(stems, references.shape[-1]), sources)
        heard, target = stems[:, [n]].abs(), self._magnitude(references[:, [n]])
        if rng.random() < 0.2:
            heard = stems.sum(1, keepdim=True).abs()
            target = self._magnitude(references[:, [name == sources[n] for name in sources]].sum(1, keepdim=True))
            return compressed_error(self.model.networks[sources[n]](heard), target, heard)
        vague = PART_OF_OTHER if sources[n] == OTHER else [OTHER] if sources[n] in PART_OF_OTHER else []
        absent = rng.permutation([name for name in self.sources if name not in (*sources, *vague, REST)])
        targets = {sources[n]: target} | dict.fromkeys(absent[:1], 0 * target)
        unit = heard + 0.01 * stems.abs().mean()
        errors = [compressed_error(self.model.networks[name](heard), each, unit) for name, each in targets.items()]
        return torch.stack(errors).mean()

    def _magnitude(self, waveforms: Tensor) -> Tensor:
        return evidence.power(self.stft(waveforms)).sqrt()
