"""Looking a recording over before it is separated: its limits, its faults, and which parts to use."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_posm.audio import BLOCK, reblock
from lightning_posm.errors import InputError, require

log = logging.getLogger(__name__)

MAX_CHANNELS, MAX_USED_CHANNELS = 64, 8
MIN_RATE, MAX_RATE = 4_000, 384_000
MIN_SECONDS, MAX_HOURS = 1.0, 24
TICKS_PER_SECOND = 4  # at which loudness is measured
STRETCH_TICKS = 16

# Ratios of power
DEAD = 3e-5  # a channel's to the loudest channel's
DUPLICATE = 1e-6  # what is left of a channel once a scaled copy of another is taken away
OFFSET = 3e-3  # a DC offset's to its channel's
SILENT = 1e-7  # a moment's to the loudest moment's

_NEEDS = "The method needs as many separate microphones as sources; for a mixed song, try Demucs."


class Recording(Protocol):
    """Audio that can be read more than once, block by block."""

    sample_rate: int
    n_channels: int
    n_samples: int  # may be an estimate

    def blocks(self) -> Iterator[Tensor]:
        """(channels, samples), from the start."""


class Waveform:
    """A tensor (channels, samples) as a `Recording`."""

    def __init__(self, samples: Tensor, sample_rate: int) -> None:
        self.samples, self.sample_rate = samples, sample_rate
        self.n_channels, self.n_samples = samples.shape

    def blocks(self) -> Iterator[Tensor]:
        return iter(self.samples.split(BLOCK, -1))


@dataclass(frozen=True)
class Usable:
    """The live, distinct channels of a recording, without DC offset and at unit level."""

    recording: Recording
    channels: list[int]
    ref_mic: int  # a position in `channels`
    main: list[int]  # positions of one channel for each source: the reference, and those least like it
    n_samples: int
    offset: Tensor  # (channels, 1)
    level: float
    ticks: list[int]  # those that aren't digital silence

    def blocks(self, size: int) -> Iterator[Tensor]:
        for block in reblock(self.recording.blocks(), size):
            yield (block[self.channels] - self.offset.to(block)) / self.level

    def excerpt(self, seconds: float) -> Tensor:
        """Up to `seconds` of sound without its digital silences: all of it, or else stretches from all over it."""
        tick = self.recording.sample_rate // TICKS_PER_SECOND
        n_stretches = int(seconds * TICKS_PER_SECOND / STRETCH_TICKS)
        if len(self.ticks) <= seconds * TICKS_PER_SECOND:
            stretches = [self.ticks]
        else:
            starts = (k * (len(self.ticks) - STRETCH_TICKS) // (n_stretches - 1) for k in range(n_stretches))
            stretches = [self.ticks[start : start + STRETCH_TICKS] for start in starts]
        wanted = {index for stretch in stretches for index in stretch}
        blocks = {index: block for index, block in enumerate(self.blocks(tick)) if index in wanted}
        parts = [torch.cat([blocks[index] for index in stretch], -1) for stretch in stretches]
        return parts[0] if len(parts) == 1 else torch.cat([_faded(part, tick) for part in parts], -1)


def sounding(power: Tensor) -> Tensor:
    """Indices of the moments that aren't digital silence."""
    return (power > SILENT * power.max()).nonzero()[:, 0]


def survey(recording: Recording, n_sources: int, channels: Sequence[int] | None, ref_mic: int | None) -> Usable:
    """Read the recording once. Refuse it if it can't be separated, and leave out channels that are of no use."""
    channels = list(range(recording.n_channels) if channels is None else channels)
    _check_header(recording, n_sources, channels, ref_mic)
    n_samples, mean, covariance, loudness = _statistics(recording, channels)
    power = covariance.diagonal()
    require(power.max() > 1e-13 * mean.square().max(), "The recording is silent. Check the file and the recorder.")
    ticks = sounding(loudness).tolist()
    seconds = min(n_samples / recording.sample_rate, len(ticks) / TICKS_PER_SECOND)
    require(seconds >= MIN_SECONDS, f"Too short: {seconds:.2f} s of sound. Give {MIN_SECONDS:g} s or more, best 20 s.")

    kept = _usable_channels(covariance, channels, n_sources, ref_mic)
    has_offset = bool((mean.square() > OFFSET * power)[kept].any())
    if has_offset:
        log.warning("The recording has a DC offset, which is left out of the stems.")
    used = [channels[index] for index in kept]
    reference = 0 if ref_mic is None else used.index(ref_mic)
    main = _most_distinct(covariance[kept][:, kept], reference, n_sources)
    offset, level = mean[kept, None] * has_offset, float(power.max().sqrt())
    return Usable(recording, used, reference, main, n_samples, offset, level, ticks)


def _check_header(recording: Recording, n_sources: int, channels: list[int], ref_mic: int | None) -> None:
    n_channels, rate = recording.n_channels, recording.sample_rate
    require(n_channels <= MAX_CHANNELS, f"{n_channels} channels are over the limit of {MAX_CHANNELS}. Export fewer.")
    require(
        MIN_RATE <= rate <= MAX_RATE, f"A sample rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE}. Resample it."
    )
    _check_duration(recording.n_samples, rate)
    require(n_channels > 1, f"The recording is mono. {_NEEDS}")
    for channel in channels:
        require(0 <= channel < n_channels, f"There is no channel {channel}. Choose from 0 to {n_channels - 1}.")
        require(channels.count(channel) == 1, f"Channel {channel} is chosen twice. Choose each once.")
    require(
        ref_mic is None or ref_mic in channels, f"The reference microphone {ref_mic} is not in channels {channels}."
    )
    require(len(channels) >= n_sources, f"{n_sources} sources, but only {len(channels)} channels. {_NEEDS}")


def _check_duration(n_samples: int, rate: int) -> None:
    require(n_samples <= MAX_HOURS * 3600 * rate, f"The recording is over the limit of {MAX_HOURS} hours. Split it.")


def _statistics(recording: Recording, channels: list[int]) -> tuple[int, Tensor, Tensor, Tensor]:
    """The length, the channels' means and covariance, and each tick's power, all on the host."""
    tick, n_samples = recording.sample_rate // TICKS_PER_SECOND, 0
    loudness: list[float] = []
    for block in reblock(recording.blocks(), STRETCH_TICKS * tick):
        samples = block.detach()[channels].cpu().double()
        require(samples.isfinite().all(), "Some samples are NaN or infinite. Export the recording again.")
        if not n_samples:
            total, products = (samples.new_zeros(len(channels)), samples.new_zeros(len(channels), len(channels)))
        n_samples += samples.shape[-1]
        _check_duration(n_samples, recording.sample_rate)
        total += samples.sum(-1)
        products += samples @ samples.T
        loudness += [float(part.var(-1, correction=0).sum()) for part in samples.split(tick, -1)]
    require(n_samples, "The recording is empty: it has no samples. Copy it from the recorder again.")
    mean = total / n_samples
    return n_samples, mean, products / n_samples - mean.outer(mean), mean.new_tensor(loudness)


def _usable_channels(covariance: Tensor, channels: list[int], n_sources: int, ref_mic: int | None) -> list[int]:
    """Positions in `channels` of those to use. Of two twins, the reference or else the first stays."""
    power = covariance.diagonal()
    alike = covariance.square() > (1 - DUPLICATE) * power.outer(power)
    kept: list[int] = []
    faults = []
    for index in sorted(range(len(channels)), key=lambda index: channels[index] != ref_mic):
        if power[index] < DEAD * power.max():
            require(channels[index] != ref_mic, f"The reference microphone {ref_mic} is silent. Choose another.")
            faults.append(f"channel {channels[index]} is silent (dead)")
        elif twins := [other for other in kept if alike[index, other]]:
            faults.append(f"channel {channels[index]} is identical to channel {channels[twins[0]]} (a duplicate)")
        else:
            kept.append(index)
    if len(kept) < n_sources:
        usable = "one usable channel" if len(kept) == 1 else f"{len(kept)} usable channels"
        raise InputError(f"{n_sources} sources, but only {usable}: {', '.join(faults[:3])}. {_NEEDS}")
    for fault in faults:
        log.warning("Dropped a channel: %s.", fault)
    if len(kept) > MAX_USED_CHANNELS:
        kept = [kept[k * len(kept) // MAX_USED_CHANNELS] for k in range(MAX_USED_CHANNELS)]
        log.warning("Using %d of the channels: %s.", len(kept), sorted(channels[index] for index in kept))
    return sorted(kept)


def _most_distinct(covariance: Tensor, first: int, count: int) -> list[int]:
    """`first`, then each time the channel that those chosen explain least. On a line, that is the far end."""
    chosen, left = [first], covariance / covariance.diagonal().outer(covariance.diagonal()).sqrt()
    while len(chosen) < count:
        left = left - left[chosen[-1]].outer(left[chosen[-1]]) / left[chosen[-1], chosen[-1]].clamp(min=1e-12)
        chosen.append(max(set(range(len(left))) - set(chosen), key=lambda index: float(left[index, index])))
    return sorted(chosen)


def _faded(block: Tensor, length: int) -> Tensor:
    """A cut would be a click that comes from no source's position."""
    position = torch.arange(block.shape[-1], dtype=block.dtype, device=block.device)
    return block * (torch.minimum(position, position.flip(0)) / length).clamp(max=1)
