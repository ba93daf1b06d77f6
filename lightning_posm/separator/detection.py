"""Finding out which of a model's instruments play in a recording."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lightning_posm import names
from lightning_posm.bss.movement import direction_likeness
from lightning_posm.bss.transforms import at_rate
from lightning_posm.errors import require
from lightning_posm.quality import QualityEstimate, QualityEstimator
from lightning_posm.quality.estimator import bundled_network
from lightning_posm.recording import Recording, Survey, Waveform
from lightning_posm.separator.module import Separator
from lightning_posm.weights import Model

log = logging.getLogger("lightning_posm.recording")

LISTENING_SECONDS = 24
MOST_NAMES = 5  # that are tried at once
LOUD, FAINT = -8.0, -25.0  # dB: a stem's level above the others
SCRAPS = 2.0  # dB: the estimated SDR up to which a stem holds no player
ONE_PLACE = 0.2  # the likeness of two stems' directions from which they are of one player
ALIKE_ODDS, UNLIKE_ODDS = 0.7, 0.2  # that a stem holds another instrument than it was separated as, against that one
LEAST_CHANCE = 0.01


class DetectingSeparator(Separator):
    """What `Separator.pretrained()` gives. After each call, `sources` has the names of the stems that it returned."""

    def __init__(self, model: Model, settings: dict[str, Any]) -> None:
        self.known = (model.quality or bundled_network()).instruments
        self.candidates = [name for name in model.networks if name in self.known]
        require(len(self.candidates) > 1, "This model's sources can't be told by their sound. Say what plays.")
        first = Separator.from_model(model, self.candidates[:2], **settings)
        super().__init__(
            first.core, first.sources, first.sample_rate, first.long_window, first.full_rank, full_band=first.full_band
        )
        self.use_estimator_of(model)
        self.model, self.settings, self.sources = model, settings, []
        self.all_networks = torch.nn.ModuleList(model.networks.values())  # so that they follow `to`

    @torch.no_grad()
    def for_recording(self, recording: Recording, channels: Sequence[int] | None = None) -> Separator:
        """The separator for the instruments that are found in `recording`."""
        surveyed = Separator.blind().survey(recording, channels)
        self.sources = self._playing(surveyed.excerpt(LISTENING_SECONDS).to(self._device(recording)), surveyed)
        log.warning("Found %s. If that is wrong, say what plays.", ", ".join(self.sources))
        return Separator.around(self.model, self.sources, **self.settings)

    def forward(self, waveform: Tensor, sample_rate: int, **options: Any) -> Tensor:  # type: ignore[override]
        """The items of a batch must have the same instruments."""
        found = [self.for_recording(item, options.get("channels")) for item in self._items(waveform, sample_rate)]
        require(
            len({tuple(each.sources) for each in found}) == 1, "The items differ in what plays. Separate each alone."
        )
        return found[0](waveform, sample_rate, **options)

    def stream(self, recording: Recording | Survey, **options: Any) -> Iterator[Tensor]:  # type: ignore[override]
        if isinstance(recording, Survey):
            options |= {"channels": recording.channels, "ref_mic": recording.channels[recording.ref_mic]}
            recording = recording.recording
        return self.for_recording(recording, options.get("channels")).stream(recording, **options)

    def survey(self, recording: Recording, channels: Sequence[int] | None = None, ref_mic: int | None = None) -> Survey:
        return Separator.blind().survey(recording, channels, ref_mic)

    def _estimator(self, recording: Recording) -> QualityEstimator:
        require(self.sources, "Nothing has been separated yet, so the stems have no names.")
        return self.make_estimator(self.sources, recording.sample_rate, recording.n_samples)

    def _playing(self, excerpt: Tensor, surveyed: Survey) -> list[str]:
        """Separate with the usual names, and see which of their stems hold a player."""
        rate = surveyed.recording.sample_rate
        tried = self.candidates[: MOST_NAMES if self.model.info.full_rank else len(excerpt)]
        excerpt = excerpt[surveyed.main] if self.model.info.full_rank else excerpt
        stems = self._separate(excerpt, tried, rate)
        stft, n_bins = at_rate(self.model.info.stft, rate / self.model.info.sample_rate), self.model.info.stft.n_bins
        likeness = direction_likeness(stft(excerpt[[0, -1]])[:, :n_bins], stft(stems)[:, :n_bins])
        players = players_among(self._estimate(stems, tried, rate), likeness)
        called = [tried[parts[0]] for parts in players]
        if len(players) == 1:
            called, stems = self._with_a_partner(excerpt, called[0], tried, rate)
        else:
            stems = torch.stack([stems[parts].sum(0) for parts in players])
        return names_of(self._estimate(stems, called, rate), self.candidates)

    def _with_a_partner(self, excerpt: Tensor, first: str, tried: list[str], rate: int) -> tuple[list[str], Tensor]:
        """A quiet player is lost among many names. So try each in a pair, and see whose stem sounds like its name."""

        def chance(result: tuple[list[str], Tensor]) -> float:
            pair, stems = result
            return float(self._estimate(stems, pair, rate).chances[1, self.known.index(pair[1])])

        pairs = ([first, name] for name in tried if name != first)
        return max(((pair, self._separate(excerpt, pair, rate)) for pair in pairs), key=chance)

    def _separate(self, excerpt: Tensor, sources: list[str], rate: int) -> Tensor:
        separator = Separator.around(self.model, sources, follows_moves=False)
        separator.checks_quality = False
        surveyed = Survey.as_it_is(Waveform(excerpt, rate), min(len(excerpt), len(sources)))
        return torch.cat(list(separator.stream(surveyed)), -1)

    def _estimate(self, stems: Tensor, sources: list[str], rate: int) -> QualityEstimate:
        estimator = QualityEstimator(sources, rate, network=self.model.quality)
        estimator.add(stems)
        return estimator.result()


def players_among(estimate: QualityEstimate, likeness: Tensor) -> list[list[int]]:
    """For each player, and at least one, the stems that hold them. The loudest comes first.

    A name that nobody plays gets a faint stem, scraps of the players, or a part of one player. The `likeness` of the
    stems' directions shows the last. So does their sound, if the player has moved.
    """

    def sound_alike(first: int, second: int) -> bool:
        is_either_misnamed = estimate.is_misnamed(first) or estimate.is_misnamed(second)
        return is_either_misnamed and estimate.likeliest(first) == estimate.likeliest(second)

    players: list[list[int]] = []
    for n in estimate.energy.argsort(descending=True).tolist():
        level = estimate.level[n]
        is_confirmed = level > LOUD or (level > FAINT and estimate.likeliest(n) == estimate.named[n])
        by_likeness = sorted(players, key=lambda parts: -float(likeness[n, parts[0]]))
        owners = [parts for parts in by_likeness if likeness[n, parts[0]] >= ONE_PLACE or sound_alike(n, parts[0])]
        if owners:
            owners[0].append(n)
        elif not players or (is_confirmed and estimate.purity[n] > SCRAPS):
            players.append([n])
    return players


def names_of(estimate: QualityEstimate, candidates: Sequence[str]) -> list[str]:
    """A different one of the `candidates` for each stem, by its sound and by the name that it was separated with.

    No stem is renamed `other`, which says less: most of a corpus's `other` stems are guitars and keyboards.
    """

    def odds(called: str | None, name: str) -> float:
        return 1 if name == called else ALIKE_ODDS if names.alike(called or "", name) else UNLIKE_ODDS

    candidates = [name for name in candidates if name != names.OTHER or name in estimate.named]
    chances = estimate.chances[:, [estimate.known.index(name) for name in candidates]] + LEAST_CHANCE
    priors = chances.new_tensor([[odds(called, name) for name in candidates] for called in estimate.named])
    _, chosen = linear_sum_assignment((chances * priors).log().numpy(), maximize=True)
    return [candidates[index] for index in sorted(chosen)]
