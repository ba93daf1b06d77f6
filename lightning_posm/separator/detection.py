"""Finding out which of a model's instruments play in a recording."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_posm import names
from lightning_posm.errors import require
from lightning_posm.quality import QualityEstimate, QualityEstimator
from lightning_posm.quality.network import INSTRUMENTS
from lightning_posm.recording import Recording, Survey, Waveform
from lightning_posm.separator.module import Separator
from lightning_posm.weights import Model

log = logging.getLogger("lightning_posm.recording")

LISTENING_SECONDS = 24
PLAYING = 0.5  # the least chance that a stem holds the instrument that it is named for


class DetectingSeparator(Separator):
    """What `Separator.pretrained()` gives. After each call, `sources` has the names of the stems that it returned."""

    def __init__(self, model: Model, settings: dict[str, Any]) -> None:
        self.candidates = [name for name in model.networks if name in INSTRUMENTS]
        require(len(self.candidates) > 1, "This model's sources can't be told by their sound. Say what plays.")
        first = Separator.from_model(model, self.candidates[:2], **settings)
        super().__init__(
            first.core, first.sources, first.sample_rate, first.long_window, first.full_rank, full_band=first.full_band
        )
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

    def _playing(self, excerpt: Tensor, surveyed: Survey) -> list[str]:
        """Separate with every name, and drop the least likely ones until each stem sounds like its own."""
        most = len(self.candidates) if self.model.info.full_rank else len(excerpt)
        excerpt = excerpt[surveyed.main] if self.model.info.full_rank else excerpt
        rate = surveyed.recording.sample_rate
        playing = list(self.candidates)
        if len(playing) > most:
            chances = self._estimate(excerpt, [names.REST] * most, rate).chances.amax(0)
            playing = sorted(playing, key=lambda name: -float(chances[INSTRUMENTS.index(name)]))[:most]
        while len(playing) > 2:
            estimate = self._estimate(excerpt, playing, rate)
            chances = {name: float(estimate.chances[n, INSTRUMENTS.index(name)]) for n, name in enumerate(playing)}
            if min(chances.values()) > PLAYING:
                break
            playing.remove(min(chances, key=chances.__getitem__))
        return [name for name in self.candidates if name in playing]

    def _estimate(self, excerpt: Tensor, sources: list[str], rate: int) -> QualityEstimate:
        separator = Separator.around(self.model, sources, follows_moves=False)
        separator.checks_quality = False
        estimator = QualityEstimator(sources, rate)
        for block in separator.stream(Survey.as_it_is(Waveform(excerpt, rate), min(len(excerpt), len(sources)))):
            estimator.add(block)
        return estimator.result()


@torch.no_grad()
def instruments_of(recording: Recording, channels: Sequence[int], known: Sequence[str]) -> list[str | None]:
    """For close microphones: the instrument that each of `channels` sounds like, where that is clear."""
    estimator = QualityEstimator([names.REST] * len(channels), recording.sample_rate, close=True)
    for block in recording.blocks():
        estimator.add(block[list(channels)].nan_to_num(0, 0, 0))
    estimate = estimator.result()
    return [
        names.instrument(estimate.likeliest(n), known)
        if estimate.energy[n] and estimate.chances[n].max() > PLAYING
        else None
        for n in range(len(channels))
    ]
