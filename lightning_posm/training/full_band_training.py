"""Training the full-band network on what the separator really gives it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_posm.bss import Settings
from lightning_posm.bss.tensors import map_tensors, power
from lightning_posm.errors import require
from lightning_posm.names import DRUMS, REST
from lightning_posm.networks.filterbank import n_bands_of
from lightning_posm.networks.full_band import SAMPLE_RATE, TRANSFORM, Masks
from lightning_posm.networks.full_band_features import FullBandInput
from lightning_posm.separator.separator import Separator, separator_around
from lightning_posm.training import examples
from lightning_posm.training.base import TrainingStage
from lightning_posm.training.losses import permutation_invariant
from lightning_posm.training.replay import ReplayBuffer, some_frames

# Shares of the examples with a microphone for each source, by the spatial model that they are made to use.
SPATIAL_CHOICES = {"ip": 0.55, "full_rank": 0.15, None: 0.3}
BANDS = ((0, 1.0), (23, 0.25), (186, 0.6))  # the loss is over the bins from each of these up, with this weight
# This share of an example's whole error is added to an excerpt's. A stem is judged by its worst moments, and in dB
# alone an excerpt that is clean already would count as much.
EXAMPLE_SHARE = 0.15
LEAST_POWER = 1e-9  # This keeps the loss finite for a close track with no bleed, whose player rests throughout.
KEPT_CALLS = 2  # So many of an example's calls are kept. Close microphones have more, which are much alike.
# The bins of the same window at 8, 16, 22.05 and 44.1 kHz, with the share of the excerpts that are cut down to them.
RATES = {193: 0.2, 385: 0.1, 513: 0.05, 1025: 0.65}

Call = tuple[FullBandInput, Masks]


class Excerpt(NamedTuple):
    given: FullBandInput
    references: Tensor  # (stems, frames, bins)
    owned: list[list[int]]  # for each reference, the network's sources that should add up to it
    reference_spectra: Tensor  # (stems, bins): the mean power over the whole example
    mixture_spectra: Tensor  # the same of the microphone, or of each close track
    error_spectra: Tensor  # the same of the error that the network left


class FullBandTraining(TrainingStage):
    """Trains a `FullBandNetwork` behind the frozen networks of `weights`.

    Each example goes through the same fit and render stages as a recording, with the network as it is by then. What the
    network is given in each of its calls is kept. That costs far more than a step, so the steps learn from short
    excerpts of the latest calls, and `data.fresh_every` can leave several steps between two examples.

    Args:
        width: Of the network, unless `weights` has one to go on from.
        excerpts: In each step, on each rank.
        excerpt_seconds: Their length.
        replay_gigabytes: Memory for the kept calls, on each rank. They are lost when a run stops.
    """

    multichannel = True

    def __init__(
        self,
        width: int = 8,
        excerpts: int = 4,
        excerpt_seconds: float = 2.5,
        replay_gigabytes: float = 4.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require(
            min(excerpts, excerpt_seconds, replay_gigabytes) > 0,
            "excerpts, excerpt_seconds and replay_gigabytes must be above 0.",
        )
        self.separation, self.full_rank = _with_masks(self.separation), self.full_rank and _with_masks(self.full_rank)
        instruments = list(dict.fromkeys([*self.sources, REST, *(DRUMS if "drums" in self.sources else ())]))
        self.train_companion("full_band", instruments=instruments, width=width)
        self.excerpts, self.unused = excerpts, list(self.trained_modules()["full_band"].children())
        self.n_frames = round(excerpt_seconds * SAMPLE_RATE / TRANSFORM.hop_length)
        self.replay = ReplayBuffer[Excerpt](replay_gigabytes * 1e9)
        self.hparams.update(
            width=width, excerpts=excerpts, excerpt_seconds=excerpt_seconds, replay_gigabytes=replay_gigabytes
        )

    @property
    def data_rate(self) -> int:
        return SAMPLE_RATE

    def trained_modules(self) -> dict[str, nn.Module]:
        assert self.full_band
        return {"full_band": self.full_band}

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        rng = np.random.default_rng(self.seed_of(batch))
        for example in batch["examples"]:
            self._collect(example, rng)
        drawn = (self.replay.draw(rng) for _ in range(self.excerpts if self.replay else 0))
        losses = [self._loss(_unpacked(excerpt, self.n_frames, rng)) for excerpt in drawn]
        loss = torch.stack(losses).mean() if losses else torch.zeros((), device=self.device, requires_grad=True)
        return self.finish_step(loss, {"loss": loss})

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Until some rank has used a U-Net, its gradients of zero are dropped, or weight decay would wear it away."""
        self.unused = [
            u_net
            for u_net in self.unused
            if not any(each.grad is not None and each.grad.any() for each in u_net.parameters())
        ]
        for u_net in self.unused:
            u_net.zero_grad()

    def _loss(self, excerpt: Excerpt) -> Tensor:
        """The error in dB over the whole band and over its upper parts, against the sources' usual levels."""
        assert self.full_band
        given = excerpt.given
        result = _result(given, self.full_band(given), excerpt.owned)
        stft = replace(TRANSFORM, n_fft=2 * result.shape[-1] - 2, hop_length=result.shape[-1] - 1)
        error = torch.view_as_real(stft.make_consistent((result - excerpt.references).mT)).square().sum(-1).mean(-1)
        error = error + EXAMPLE_SHARE * excerpt.error_spectra
        own, heard = excerpt.reference_spectra, excerpt.mixture_spectra
        losses = []
        for first, weight in (band for band in BANDS if band[0] + 10 < error.shape[-1]):
            wanted, total = own[:, first:].sum(1), heard[:, first:].sum(1) + 1e-3 * heard.sum(1) + LEAST_POWER
            relative = (error[:, first:].sum(1) + 3e-4 * (wanted + total)) / (wanted + 1e-2 * total)
            losses.append(weight * 10 * relative.log10())
        return torch.stack(losses).sum(0).mean() / sum(weight for _, weight in BANDS)

    @torch.no_grad()
    def _collect(self, example: dict[str, Any], rng: np.random.Generator) -> None:
        """Separate an example's scenes, and keep the network's inputs with the references."""
        assert self.full_band
        sources, tracks = example["sources"], example.get("tracks")
        mixtures, references = examples.mixtures_and_references(example)
        if tracks:
            results = examples.cleaned(self.model, mixtures, SAMPLE_RATE, sources, tracks, rng)
        else:
            results = examples.separated(self._some_separator(sources, mixtures.shape[1], rng), mixtures, SAMPLE_RATE)
        calls: list[Call] = []
        with self.full_band.register_forward_hook(lambda _, inputs, masks: calls.append((inputs[0], masks))):
            for _, mixture, own in zip(results, mixtures, references, strict=True):
                self._keep(calls, mixture, own, example, rng)
                calls.clear()

    def _keep(
        self, calls: list[Call], mixture: Tensor, references: Tensor, example: dict[str, Any], rng: np.random.Generator
    ) -> None:
        """Add some of the calls that one scene has made to the replay buffer."""
        sources, tracks = example["sources"], example.get("tracks")
        spectra, recorded = TRANSFORM(references).mT, TRANSFORM(mixture if tracks else mixture[:1]).mT
        calls = [call for call in calls if call[0].stems.shape[1:] == spectra.shape[1:]]
        for given, masks in (calls[n] for n in rng.permutation(len(calls))[:KEPT_CALLS]):
            gain = given.heard.norm(dim=(1, 2), keepdim=True) / (recorded.norm(dim=(1, 2), keepdim=True) + 1e-30)
            owned = [[n] for n in range(len(spectra))]
            scaled = spectra * gain
            if len(given.stems) > len(spectra):  # `rest` was taken for a band, and its players are the last sources
                owned[sources.index(REST)] += range(len(spectra), len(given.stems))
            elif not tracks:
                true, found = (torch.view_as_real(each).flatten(1)[None] for each in (scaled, given.stems))
                scaled = torch.view_as_complex(permutation_invariant(true, found, sources).reshape(*scaled.shape, 2))
            errors = _result(given, masks, owned) - scaled
            self.replay.add(_packed(given, scaled, errors, owned, some_frames(scaled.shape[1], 2 * self.n_frames, rng)))

    def _some_separator(self, sources: list[str], n_mics: int, rng: np.random.Generator) -> Separator:
        spatial = list(SPATIAL_CHOICES)[rng.choice(len(SPATIAL_CHOICES), p=list(SPATIAL_CHOICES.values()))]
        is_free = len(sources) == n_mics == 2 and self.full_rank and REST not in sources
        return separator_around(self.model, sources, **({"spatial": spatial} if spatial and is_free else {}))


def _with_masks(settings: Settings) -> Settings:
    """A `post_filter` of 0 would turn off the masks that this stage trains."""
    return replace(settings, post_filter=settings.post_filter or None)


def _result(given: FullBandInput, masks: Masks, owned: list[list[int]]) -> Tensor:
    """The masked stems, added up for each reference."""
    result = masks.apply(given.stems, given.alternatives, given.mixture)
    return (
        result
        if len(owned) == len(result)
        else torch.stack([sum((result[n] for n in more), result[first]) for first, *more in owned])
    )


def _packed(given: FullBandInput, references: Tensor, errors: Tensor, owned: list[list[int]], frames: slice) -> Excerpt:
    """Some frames of one call of the network, in half precision."""
    unit = power(given.heard).mean().sqrt() + 1e-30

    def packed(tensor: Tensor) -> Tensor:
        part = tensor[:, frames]
        return torch.view_as_real(part / unit).bfloat16() if part.is_complex() else part.half()

    spectra = [power(each / unit).mean(1) for each in (references, given.heard, errors)]
    return Excerpt(map_tensors(packed, given), packed(references), owned, *spectra)


def _unpacked(excerpt: Excerpt, n_frames: int, rng: np.random.Generator) -> Excerpt:
    """A random part of what was packed, now and then without its upper bands, as if it had a lower rate."""
    frames = some_frames(excerpt.references.shape[1], n_frames, rng)
    n_bins = int(rng.choice(list(RATES), p=list(RATES.values())))

    def unpacked(tensor: Tensor) -> Tensor:
        if tensor.dtype == torch.bfloat16:
            return torch.view_as_complex(tensor[:, frames, :n_bins].float())
        return tensor[:, frames, : n_bands_of(n_bins)].float() if tensor.dtype == torch.half else tensor[:, :n_bins]

    return map_tensors(unpacked, excerpt)
