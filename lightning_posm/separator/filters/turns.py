"""Filters for talkers who take turns. One who speaks alone gets all the sound, so only overlaps are separated."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d, pad

from lightning_posm.bss import places
from lightning_posm.bss.places import Places
from lightning_posm.bss.stft import at_rate
from lightning_posm.recording import Survey
from lightning_posm.separator.filters.adaptive import AdaptiveFilters, AdaptivePlan
from lightning_posm.separator.filters.plan import Attempt, FirstPass

# The talkers' places are found in an excerpt, and then looked for block by block.
LISTENING_SECONDS, BLOCK_SECONDS = 100, 30
MOST_OVERLAP = 0.5  # Talkers take turns if several are heard for under this share of the time that any is.
CONTEXT_FRAMES = 8  # The networks hear so many short frames on either side of an overlap.
ROUGH_FLOOR = 0.1  # This is added to each sounding talker's share, for the stems that the networks start from.
EXCERPT_SHARE_OF_A_TALKER = 0.07  # This leaves room for two stretches of each talker.


def places_in(survey: Survey, n_talkers: int | None = None) -> tuple[Places, bool]:
    """The talkers' places in an excerpt, and whether they take turns there."""
    x = places.spectrogram(survey.excerpt(LISTENING_SECONDS, channels=survey.pair), survey.recording.sample_rate)
    found = places.find_places(x, n_talkers)
    n_sounding = places.is_sounding(found.shares(x)).sum(0)
    return found, bool((n_sounding > 1).sum() < MOST_OVERLAP * (n_sounding > 0).sum())


def talkers_taking_turns(survey: Survey, n_talkers: int) -> Places | None:
    """Their places in the order in which they first speak, or None if they mostly speak at once."""
    found, take_turns = places_in(survey, n_talkers)
    if not take_turns:
        return None
    rate, order = survey.recording.sample_rate, list[int]()
    for block in survey.blocks(BLOCK_SECONDS * rate):
        leads = avg_pool1d(found.shares(places.spectrogram(block[list(survey.pair)], rate)), 9, 1, 4) > 0.5
        order += [n for n in leads.T.nonzero()[:, 1].tolist() if n not in order]
        if len(set(order)) == n_talkers:
            break
    return found._replace(covariances=found.covariances[list(dict.fromkeys([*order, *range(n_talkers)]))])


@dataclass(frozen=True, kw_only=True)
class TurnsPlan(AdaptivePlan):
    """Its `core` has each talker's `Activity` as a factor, which starts from their places."""

    talkers: Places
    talkers_pair: list[int]  # the microphones that those are for

    @property
    def excerpt_share(self) -> float:
        """A talker who is heard alone is soon fitted, and the speech model's frames take twice the memory."""
        of_the_talkers = EXCERPT_SHARE_OF_A_TALKER * len(self.kinds) * min(1, 2 / len(self.main))
        return max(super().excerpt_share / 2, of_the_talkers)

    def attempts(self, excerpts: Sequence[Tensor]) -> list[Attempt]:
        x = torch.stack([self.own_band(each[self.main]) for each in excerpts])
        stems = torch.stack([self.own_band(self._rough_stems(each, *self._activity(each))) for each in excerpts])
        last = self.core.fit(x, stems=stems)
        return [Attempt(excerpt, last, item) for item, excerpt in enumerate(excerpts)]

    def borrowed_places(self, first: FirstPass, order: list[int]) -> dict[int, int]:
        return {}

    def fit(self, first: FirstPass, is_whole: bool) -> AdaptiveFilters:
        return super().fit(first, is_whole=False)

    def apply(self, filters: AdaptiveFilters, waveform: Tensor, rough: Tensor | None = None) -> Tensor:
        """What the separation of an overlap gives to a talker who rests goes back to those who speak."""
        shares, sounding = self._activity(waveform)
        gates, heard = self._by_sample(sounding, waveform), waveform[self.mics, None]
        stems = heard.new_zeros(len(self.mics), *gates.shape)
        overlaps = max_pool1d(
            (sounding.sum(0, keepdim=True) > 1).to(gates.dtype), 2 * CONTEXT_FRAMES + 1, 1, CONTEXT_FRAMES
        )
        if overlaps.any():
            samples = self._by_sample(overlaps, waveform)[0].nonzero()[:, 0]
            rough = self._rough_stems(waveform, shares, sounding)[:, samples]
            stems = stems.index_copy(-1, samples, super().apply(filters, waveform[:, samples], rough)) * gates
        return stems + (heard - stems.sum(1, keepdim=True)) * (gates / gates.sum(0))

    def _activity(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        """The talkers' shares of each short frame, and who is sounding. A pause goes to the last who spoke."""
        x = places.spectrogram(waveform[self.talkers_pair], self.sample_rate)
        shares = Places(*(each.to(x.device) for each in self.talkers)).shares(x)
        sounding = places.is_sounding(shares)
        is_heard = sounding.any(0)
        if not is_heard.any():
            return shares, (shares.sum(1).argmax() == torch.arange(len(shares), device=x.device))[:, None] + 0 * shares
        latest = (torch.arange(len(is_heard), device=x.device) * is_heard).cummax(0).values
        return shares, sounding[:, latest.maximum(is_heard.int().argmax())]

    def _rough_stems(self, waveform: Tensor, shares: Tensor, sounding: Tensor) -> Tensor:
        gains = sounding * (shares + ROUGH_FLOOR)
        return waveform[self.ref_mic] * self._by_sample((gains / gains.sum(0)).sqrt(), waveform)

    def _by_sample(self, values: Tensor, waveform: Tensor) -> Tensor:
        """(talkers, short frames) -> (talkers, samples), with fades."""
        hop = at_rate(places.TRANSFORM, self.sample_rate / places.RATE).hop_length
        smooth = avg_pool1d(pad(values, (1, 1), mode="replicate"), 3, 1)[None]
        ramps = interpolate(smooth, (values.shape[-1] - 1) * hop + 1, mode="linear", align_corners=True)
        return ramps[0, :, : waveform.shape[-1]]
