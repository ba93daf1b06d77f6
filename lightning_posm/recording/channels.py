"""Telling what channels hold. Channels are positions among those that were measured.

Each test takes the channels that are still in, and gives the ones to leave out, each with the words for it.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_posm.bss.tensors import power
from lightning_posm.recording.statistics import SEGMENTS_PER_SECOND, Statistics

Faults = Iterator[tuple[int, str]]

# Ratios of power
DEAD = 3e-5  # A channel with less than this share of the loudest channel's power is dead.
DROP = 3e-3  # A channel has dropped out where its share of the sound is below this part of its usual share.
EXACT = 1e-6  # A channel is a copy if less than this is left once scaled copies of others are taken away.
CODED = 0.05  # This much may be left if it is only noise.
FAINT = 1e-3  # This much may be left where a codec's rounding of each band's gain is a good part of it.
# A channel holds only bass if its share of sound above that is below this part of the greatest such share.
BASS_ONLY = 3e-3

BASS_BINS = 100  # of the sampled spectra, which is 400 Hz
RELATED = 0.04  # From this coherence beyond chance, two channels hear something in common.
SHORT, ONE_SOURCE = 8, 0.55  # bins, and the coherence over so many at a time from which two channels hear one source
STEADY = 3.6  # dB by which a bin's geometric mean lies below its mean: 2.5 for noise, and over 5 for music
FEWEST_FRAMES = 12  # With fewer, coherence means nothing.


class Channels:
    """What the chosen channels hold, without the segments that are `damaged`. `labels` are the user's numbers."""

    def __init__(self, stats: Statistics, damaged: Tensor, labels: Sequence[int]) -> None:
        self.labels = labels
        intact = ~damaged if (~damaged[stats.sampled]).sum() >= FEWEST_FRAMES else torch.ones_like(damaged)
        self.power, self.sampled = stats.power * intact, stats.sampled[intact[stats.sampled]]
        spectra = stats.spectra[..., intact[stats.sampled]]
        self.spectra = spectra / (power(spectra).mean((1, 2), keepdim=True).sqrt() + 1e-30)
        samples = stats.samples[:, intact[stats.sampled]].flatten(1).double()
        covariance = samples.cov(correction=0).reshape(len(labels), -1)
        scale = covariance.diagonal().sqrt() + 1e-150
        self.correlation = covariance / scale / scale[:, None]

    def silent(self, kept: list[int]) -> Faults:
        mean = self.power.mean(1)
        return ((index, "is silent (dead)") for index in kept if mean[index] < DEAD * mean[kept].max())

    def copies(self, kept: list[int]) -> Faults:
        """The later of two that differ by a gain, and otherwise only by dither or a codec's noise."""
        originals: list[int] = []
        for index in kept:
            original = next((other for other in originals if self._is_made_of(index, [other])), None)
            if original is None:
                originals.append(index)
            else:
                yield index, f"is identical to channel {self.labels[original]} but for its level or noise (a copy)"

    def not_microphones(self, kept: list[int]) -> Faults:
        """Hiss, hum and timecode: steady, and unrelated to what the others hear."""
        steady = [index for index in kept if self._is_steady(index)]
        lively = [index for index in kept if index not in steady]
        if not lively or len(self.sampled) < FEWEST_FRAMES:
            return
        for index in steady:
            if not self._hears_any(index, lively):
                yield index, "holds only a steady noise, such as hiss or timecode"

    def bass_only(self, kept: list[int]) -> Faults:
        """Those that hear next to nothing above the bass where others do, such as an LFE channel."""
        spectra = power(self.spectra[kept]).mean(2)
        treble = spectra[:, BASS_BINS:].sum(1) / (spectra.sum(1) + 1e-30)
        return (
            (index, "holds only the bass")
            for index, own in zip(kept, treble, strict=True)
            if own < BASS_ONLY * treble.max()
        )

    def strangers(self, kept: list[int]) -> Faults:
        """Those that hear nothing of what the others hear, such as a click or a talkback."""
        if len(kept) > 2 and len(self.sampled) >= FEWEST_FRAMES:
            alone = [index for index in kept if not self._hears_any(index, [each for each in kept if each != index])]
            yield from ((index, "hears nothing of what the others hear") for index in alone if len(alone) < len(kept))

    def mixes(self, kept: list[int], reference: int | None) -> Faults:
        """Sums of other channels. Of a recorder's mix and its tracks, the mix is the one with no negative part."""
        left = list(kept)
        for signed in (False, True):
            for index in [each for each in left[:: -1 if signed else 1] if each != reference]:
                parts = self._parts(index, [each for each in left if each != index], signed)
                if len(parts) > 1 and self._is_made_of(index, parts):
                    left.remove(index)
                    yield index, f"is a mix of channels {', '.join(str(self.labels[each]) for each in sorted(parts))}"

    def same_sound(self, kept: list[int]) -> Iterator[tuple[int, int]]:
        """Pairs that are mostly one sound through a short filter, as an amplifier's microphone and a direct input are.

        Neighbouring bins are pooled, which a room's long filters don't survive.
        """
        by_bin = self.spectra[kept].transpose(0, 1)
        pooled = (by_bin @ by_bin.mH)[: len(by_bin) // SHORT * SHORT].unflatten(0, (-1, SHORT)).sum(1)
        level = pooled.diagonal(dim1=1, dim2=2).real.sqrt()
        weights = level.unsqueeze(1) * level.unsqueeze(2) + 1e-20
        coherence = (power(pooled) / weights).sum(0) / weights.sum(0)
        return ((kept[m], kept[n]) for m, n in (coherence.triu(1) > ONE_SOURCE).nonzero().tolist())

    def dead_segments(self, index: int, kept: list[int]) -> Tensor:
        """When a channel lies at its own noise floor and hears nothing, while the others go on."""
        own, others = self.power[index], [each for each in kept if each != index]
        usual = self.power.quantile(0.95, 1, keepdim=True) + 1e-300
        around = (self.power / usual)[others].amax(0)
        playing = around > 1e-3
        share = (own / around).where(playing, torch.nan)
        dead = playing & (share < DROP * share.nanquantile(0.9))
        if dead.sum() >= SEGMENTS_PER_SECOND:
            dead &= own <= 4 * own[dead].median()
        frames = dead[self.sampled]
        if dead.sum() < SEGMENTS_PER_SECOND or (frames.sum() > 3 and self._hears_any(index, others, frames)):
            return torch.zeros_like(dead)
        return dead

    def most_distinct(self, kept: list[int], first: int, count: int) -> list[int]:
        """`first`, then each time the channel that those chosen explain least. On a line, that is the far end."""
        chosen, left = [first], self.correlation
        while len(chosen) < min(count, len(kept)):
            left = left - left[chosen[-1]].outer(left[chosen[-1]]) / left[chosen[-1], chosen[-1]].clamp(min=1e-12)
            chosen.append(max(sorted(set(kept) - set(chosen)), key=lambda index: float(left[index, index])))
        return chosen

    def coherence(self, first: int, second: int) -> float:
        return _coherence(self.spectra[first], self.spectra[second])

    def _is_steady(self, index: int) -> bool:
        spectrum = power(self.spectra[index])
        spectrum = spectrum[:, spectrum.sum(0) > 0] + 1e-20
        mean = spectrum.mean(1)
        spread = 10 * (mean.log10() - spectrum.log10().mean(1))
        return bool((spread * mean.sqrt()).sum() < STEADY * mean.sqrt().sum())

    def _hears_any(self, index: int, others: list[int], frames: Tensor | slice = slice(None)) -> bool:
        own = self.spectra[index][:, frames]
        return any(_coherence(own, self.spectra[other][:, frames]) > RELATED for other in others)

    def _flattened(self, indices: list[int]) -> Tensor:
        """(values, channels) of spectra made nearly white, so that the bass, where microphones agree, doesn't rule."""
        level = power(self.spectra[indices]).mean((0, 2))[:, None]
        return torch.view_as_real(self.spectra[indices] * (level + 1e-4 * level.mean()).rsqrt()).flatten(1).T.double()

    def _parts(self, index: int, others: list[int], signed: bool) -> list[int]:
        """Those of `others` that have a part in the best sum for `index`."""
        while len(others) > 1:
            shared = self.correlation[others, index]
            weights = torch.linalg.pinv(self.correlation[others][:, others], rtol=1e-8) @ shared
            parts = weights.abs() if signed else weights
            if parts.min() > 0.01:
                return others if shared @ weights > 0.999 else []
            others = [each for n, each in enumerate(others) if n != int(parts.argmin())]
        return others

    def _is_made_of(self, index: int, parts: list[int]) -> bool:
        """Whether one gain for each part, the same at all frequencies, leaves nothing but noise.

        What a microphone of its own leaves is not noise: in each bin, it follows the sound.
        """
        if len(parts) == 1:
            alike = self.correlation[index, parts[0]] ** 2
            if not 1 - CODED < alike <= 1 - EXACT:
                return bool(alike > 1 - EXACT)
        target, basis = self._flattened([index, *parts]).split([1, len(parts)], 1)
        weights = torch.linalg.pinv(basis.T @ basis, rtol=1e-10) @ (basis.T @ target)
        made = (weights[..., None].float() * self.spectra[parts]).sum(0)
        left = self.spectra[index] - made
        if power(left).mean() < EXACT:
            return True
        most = 5 * RELATED if power(left).mean() < FAINT else RELATED
        is_noise = all(_coherence(left, self.spectra[each]) < most for each in parts)
        return len(self.sampled) >= FEWEST_FRAMES and is_noise and bool(power(left).mean() < CODED)


def _coherence(first: Tensor, second: Tensor) -> float:
    """The coherence beyond chance of two (bins, frames): from 0 to 1, over the bins that matter to both."""
    weights = [power(each).mean(1).sqrt() for each in (first, second)]
    first, second = (each * (power(each) + 1e-20).pow(-0.25) for each in (first, second))
    both = power(first).sum(1) * power(second).sum(1) + 1e-30
    chance = (power(first) * power(second)).sum(1) / both
    beyond = (power((first * second.conj()).sum(1)) / both - chance) / (1 - chance).clamp(min=0.1)
    return min(float((beyond * weight).sum() / (weight.sum() + 1e-30)) for weight in weights)
