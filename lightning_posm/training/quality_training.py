"""Training the quality estimator on separations whose true errors are known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, smooth_l1_loss

from lightning_posm import audio, names
from lightning_posm.bss.tensors import upload
from lightning_posm.data.mixtures import KnownMixture
from lightning_posm.errors import require
from lightning_posm.evaluation import metrics
from lightning_posm.networks.filterbank import GROUP
from lightning_posm.networks.full_band import SAMPLE_RATE
from lightning_posm.networks.naming import NamingInput, naming_input
from lightning_posm.networks.quality import HIGHEST_SDR, STEP, QualityInput, quality_input, region_energy, short_spectra
from lightning_posm.separator.quality import QualityEstimator
from lightning_posm.training import examples
from lightning_posm.training.base import TrainingStage
from lightning_posm.training.replay import ReplayBuffer, some_frames

RATES = {8000: 0.5, 16000: 0.15, SAMPLE_RATE: 0.35}  # with the share of the examples that are separated at each
SEPARATED, ONE_DIRECTION = 0.35, 0.07  # shares of an array's examples. All examples also serve with made-up leaks
EXCERPT_STEPS, NAMING_FRAMES = 64, 96  # each about 6 s
KEPT_BYTES = 2e9  # Each rank keeps this much for the estimator, and again for its part that names instruments.
LEAST_TO_NAME = -3.0  # dB of SDR
BEST, WORST = 10 ** (-HIGHEST_SDR / 10), 0.1  # With these, the loss knows no higher SDR, nor one far below -10 dB.
LEAST_HELD = 0.05  # A stem that holds less than this share of its main player's energy is only leakage.
OTHER_SHARE = 0.3  # how well a guitar or a piano answers for a stem that the corpus calls `other`


class _Stem(NamedTuple):
    given: QualityInput
    signal: Tensor  # (steps, groups), as in `QualityOutput`
    error: Tensor


class _NamedStem(NamedTuple):
    given: NamingInput
    label: Tensor  # (instruments): how well each answers for its player


class QualityTraining(TrainingStage):
    """Trains a `QualityNetwork` on what the frozen networks of `weights` make of each example, rightly or wrongly.

    As in `FullBandTraining`, the results are kept, and each step learns from excerpts of many.

    Args:
        instruments: Those of the corpus that it learns to tell apart. By default, the sources. If the estimator of
            `weights` knows others too, only its SDR estimate is then trained, and its classifier stays as it is.
        width: Of the network, unless `weights` has one to go on from.
        excerpts: In each step, on each rank.
    """

    multichannel = True

    def __init__(
        self, instruments: list[str] | None = None, width: int = 16, excerpts: int = 32, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require(excerpts > 0, "excerpts must be above 0.")
        wanted = [name for name in names.source_names(instruments or self.sources) if name != names.REST]
        if instruments and self.quality and self.quality.instruments != wanted:
            self.quality = None
        self.train_companion("quality", instruments=wanted, width=width)
        self.excerpts = excerpts
        self.trained_instruments = [name for name in self.instruments if name in wanted]
        require(
            self.trained_instruments,
            "The estimator in model.weights knows none of the sources. Give model.instruments to train a new one.",
        )
        self.kept, self.named = ReplayBuffer[_Stem](KEPT_BYTES), ReplayBuffer[_NamedStem](KEPT_BYTES)
        self.hparams.update(instruments=instruments, width=width, excerpts=excerpts)

    @property
    def instruments(self) -> list[str]:
        assert self.quality
        return self.quality.instruments

    @property
    def learns_names(self) -> bool:
        """Whether the instrument classifier is trained. It would forget any instrument that the run lacks."""
        return self.trained_instruments == self.instruments

    @property
    def data_rate(self) -> int:
        return SAMPLE_RATE

    @property
    def data_sources(self) -> list[str]:
        return [*self.trained_instruments, names.REST]

    def trained_modules(self) -> dict[str, nn.Module]:
        assert self.quality
        return {"quality": self.quality}

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        rng = np.random.default_rng(self.seed_of(batch))
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            for example in batch["examples"]:
                self._keep_stems_of(example, rng)
        loss = self._loss(self._draw(rng)) if self.kept else torch.zeros((), device=self.device)
        if self.named:
            loss = loss + self._naming_loss(rng)
        return self.finish_step(loss, {"loss": loss})

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Under DDP, a classifier that isn't trained has gradients of zero. Drop them, or its weights would decay."""
        if self.quality and not self.learns_names:
            self.quality.naming.zero_grad()

    def score(self, mixture: KnownMixture, stems: Tensor) -> list[dict[str, float]]:
        """The "loss" of a stem is how far its estimated SDR is from the true one, in dB."""
        estimator = QualityEstimator(mixture["sources"], self.data_rate, network=self.quality)
        estimator.add(stems)
        references = mixture["images"][:, self.separation.ref_mic]
        true = metrics.snr(stems, references).cpu()
        errors = (estimator.result().sdr - true).abs().tolist()
        return [row | {"loss": error} for row, error in zip(super().score(mixture, stems), errors, strict=True)]

    def _loss(self, stems: _Stem) -> Tensor:
        """How far the estimates of the whole excerpt's SDR and of each region's error are from the truth."""
        assert self.quality
        output = self.quality(stems.given)
        true_sdr = _sdr(stems.signal, stems.error)
        of_whole = smooth_l1_loss(_sdr(output.signal, output.error), true_sdr, beta=1)

        size = stems.given.energy + stems.error
        size = size + 1e-4 * size.mean((1, 2), keepdim=True) + 1e-20
        weights = size.sqrt() / size.sqrt().sum((1, 2), keepdim=True)
        misses = 10 * ((output.error + BEST * size) / (stems.error + BEST * size)).log10().abs()
        of_regions = (weights * misses).sum((1, 2)).mean()
        return (of_whole + of_regions) / 8

    def _naming_loss(self, rng: np.random.Generator) -> Tensor:
        assert self.quality
        chosen = [self.named.draw(rng) for _ in range(self.excerpts)]
        n_frames = min(NAMING_FRAMES, *(len(stem.given.energy) for stem in chosen))
        excerpts = [_naming_excerpt(stem.given, n_frames, rng) for stem in chosen]
        features, energy = map(torch.stack, zip(*excerpts, strict=True))
        features = _disguised(features.float().transpose(1, 3), rng).transpose(1, 3)
        logits = self.quality.naming(NamingInput(features, energy))
        surprise = -((logits.softmax(1) * torch.stack([stem.label for stem in chosen])).sum(1) + 1e-6).log()
        return (surprise - 0.03 * logits.log_softmax(1).mean(1)).mean()  # the second keeps it from being too sure

    def _draw(self, rng: np.random.Generator) -> _Stem:
        """A batch of excerpts, in the bands that one of them has."""
        n_groups = self.kept.draw(rng).signal.shape[1]
        wide_enough = [stem for stem in self.kept if stem.signal.shape[1] >= n_groups]
        chosen = [wide_enough[n] for n in rng.integers(len(wide_enough), size=self.excerpts)]
        n_steps = min(EXCERPT_STEPS, *(len(stem.signal) for stem in chosen))
        excerpts = [_excerpt(stem, n_steps, n_groups, rng) for stem in chosen]
        given = QualityInput(*map(torch.stack, zip(*(each.given for each in excerpts), strict=True)))
        targets = map(torch.stack, zip(*(each[1:] for each in excerpts), strict=True))
        return _Stem(given._replace(features=_disguised(given.features, rng)), *targets)

    def _keep_stems_of(self, example: dict[str, Any], rng: np.random.Generator) -> None:
        """Keep each scene's stems with made-up leaks, and many as they are really separated."""
        sources, tracks = example["sources"], example.get("tracks")
        rate = int(rng.choice(list(RATES), p=list(RATES.values())))
        mixtures, truths = (audio.resample(x, SAMPLE_RATE, rate) for x in examples.mixtures_and_references(example))
        players = called = [sources[n] for n in tracks] if tracks else sources
        for mixture, truth in zip(mixtures, truths, strict=True):
            if tracks:
                made_up = truth + 10 ** rng.uniform(-1, 0.2) * (mixture - truth)
            else:
                made_up = examples.with_leaks(truth, rate, rng)
            self._keep(made_up, players, truth, players, rate, close=bool(tracks))
        if tracks:  # Close tracks are always cleaned too, since made-up leaks never damage a track's own sound.
            results = examples.cleaned(self.model, mixtures, rate, sources, tracks, rng)
        elif rng.random() >= SEPARATED:
            return
        else:
            if rng.random() < ONE_DIRECTION:
                mixtures = torch.stack([examples.from_one_direction(each, rate, rng) for each in mixtures])
            separator = examples.some_separator(self.model, sources, mixtures.shape[1], rng)
            results, called = examples.separated(separator, mixtures, rate), separator.sources
        for stems, truth in zip(results, truths, strict=True):
            self._keep(stems, called, truth, players, rate, close=bool(tracks))

    def _keep(
        self, stems: Tensor, called: Sequence[str], truth: Tensor, players: Sequence[str], rate: int, close: bool
    ) -> None:
        """An array's stem is compared with the player of whom it holds the most, and a close track with its own.

        A stem that is only leakage is compared with silence. Otherwise, the network would learn that any quiet stem
        has lost most of its player, even if that player only rests.
        """
        energy = truth.square().sum(1) + 1e-12
        held = (stems @ truth.T).square() / energy
        nearest = list(range(len(stems))) if close else held.argmax(1).tolist()
        spectra, references = short_spectra(stems, rate), short_spectra(truth, rate)[nearest]
        if not close:
            references = references * (held.amax(1) > LEAST_HELD * energy[nearest])[:, None, None]
        is_rest = stems.new_tensor([name == names.REST for name in called])
        given, to_name = quality_input(spectra, called, close), naming_input(stems, rate, is_rest, close)
        signal, error = region_energy(references), region_energy(spectra - references)
        is_nameable = (_sdr(signal, error) > LEAST_TO_NAME).tolist()
        for n, player in enumerate(players[index] for index in nearest):
            unit = given.energy[n].mean() + signal[n].mean()
            if player != names.CYMBALS and unit > 1e-12:  # overheads are meant to keep more than their cymbals
                own = QualityInput(given.features[n].half(), given.energy[n] / unit, given.others[n] / unit)
                self.kept.add(_Stem(own, signal[n] / unit, error[n] / unit))
                if self.learns_names and is_nameable[n] and (label := self._label(player)).any():
                    self.named.add(_NamedStem(NamingInput(to_name.features[n].half(), to_name.energy[n]), label))

    def _label(self, player: str) -> Tensor:
        player = "drums" if player in names.DRUMS else player
        shares = dict.fromkeys(names.PART_OF_OTHER if player == names.OTHER else (), OTHER_SHARE) | {player: 1.0}
        return torch.tensor([shares.get(name, 0.0) for name in self.instruments], device=self.device)


def _sdr(signal: Tensor, error: Tensor) -> Tensor:
    signal, error = signal.sum((1, 2)) + 1e-6, error.sum((1, 2)) + 1e-6
    return 10 * ((signal + WORST * error) / (error + BEST * signal)).log10()


def _excerpt(stem: _Stem, n_steps: int, n_groups: int, rng: np.random.Generator) -> _Stem:
    start = int(rng.integers(len(stem.signal) - n_steps + 1))
    features = stem.given.features[STEP * start : STEP * (start + n_steps), : GROUP * n_groups].float()
    by_region = (stem.given.energy, stem.given.others, stem.signal, stem.error)
    energy, others, signal, error = (each[start : start + n_steps, :n_groups] for each in by_region)
    return _Stem(QualityInput(features, energy, others), signal, error)


def _naming_excerpt(given: NamingInput, n_frames: int, rng: np.random.Generator) -> NamingInput:
    frames = some_frames(len(given.energy), n_frames, rng)
    return NamingInput(*(each[..., frames] for each in given))


def _disguised(features: Tensor, rng: np.random.Generator) -> Tensor:
    """Equalised, and with a stretch of the bands hidden, so that no instrument is known by one cue."""
    n_stems, _, n_bands, _ = features.shape
    features[..., 0] += interpolate(upload(rng.normal(0, 0.2, (n_stems, 1, 6)), features), n_bands, mode="linear")
    centre, reach = (upload(rng.integers(most, size=(n_stems, 1)), features) for most in (n_bands, 12))
    is_shown = (torch.arange(n_bands, device=features.device) - centre).abs() >= reach
    return features * is_shown[:, None, :, None]
