"""Finding out which of a model's instruments play in a recording."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import torch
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
ONE_PLACE = 0.4  # the likeness of two stems' directions from which they are of one player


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
        stems, estimate = self._separate(excerpt, tried, rate)
        stft, n_bins = at_rate(self.model.info.stft, rate / self.model.info.sample_rate), self.model.info.stft.n_bins
        likeness = direction_likeness(stft(excerpt[[0, -1]])[:, :n_bins], stft(stems)[:, :n_bins])
        found = heard_in(estimate, likeness, self.candidates)
        if len(found) == 1:
            found.append(self._partner(excerpt, found[0], rate))
        return [name for name in self.candidates if name in found]

    def _partner(self, excerpt: Tensor, first: str, rate: int) -> str:
        """A quiet player is lost among many names. So try each in a pair, and see whose stem sounds like its name."""

        def chance(name: str) -> float:
            _, estimate = self._separate(excerpt, [first, name], rate)
            return float(estimate.chances[1, estimate.known.index(name)])

        return max((name for name in self.candidates if name != first), key=chance)

    def _separate(self, excerpt: Tensor, sources: list[str], rate: int) -> tuple[Tensor, QualityEstimate]:
        separator = Separator.around(self.model, sources, follows_moves=False)
        separator.checks_quality = False
        surveyed = Survey.as_it_is(Waveform(excerpt, rate), min(len(excerpt), len(sources)))
        stems = torch.cat(list(separator.stream(surveyed)), -1)
        estimator = QualityEstimator(sources, rate, network=self.model.quality)
        estimator.add(stems)
        return stems, estimator.result()


def heard_in(estimate: QualityEstimate, likeness: Tensor, candidates: Sequence[str]) -> list[str]:
    """Those of the `candidates` that play, and at least one, from stems that were separated with some of their names.

    A name that nobody plays gets a faint stem, scraps of the players, or a part of one player. The `likeness` of the
    stems' directions shows the last. The separator tells instruments apart better than the estimator does, so a loud
    stem keeps its name, unless it clearly holds one that wasn't tried.
    """
    players: dict[int, str | None] = {}
    for n in estimate.energy.argsort(descending=True).tolist():
        name, sound, level = estimate.named[n], estimate.likeliest(n), estimate.level[n]
        is_confirmed = level > LOUD or (level > FAINT and sound == name)
        is_apart = all(likeness[n, louder] < ONE_PLACE for louder in players)
        if not players or (is_confirmed and is_apart and estimate.purity[n] > SCRAPS):
            is_untried = sound in candidates and sound not in (*estimate.named, names.OTHER)
            players[n] = sound if is_untried and estimate.is_clear(n) else name
    return [name for name in candidates if name in players.values()]
