"""Bringing separate devices to one clock: measuring each one's offset and drift, and undoing them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_posm.audio.blocks import reblock, retimed, shifted, side_by_side
from lightning_posm.errors import InputError, require
from lightning_posm.recording import timing
from lightning_posm.recording.protocol import Recording, Trimmed
from lightning_posm.recording.statistics import TICKS_PER_SECOND
from lightning_posm.recording.timing import Timing

MEASURED_HOURS = 2  # of each device, from its start
MEASURED_DEVICES = 8  # more share as many hours as these get
KEPT_CHANNELS = 2  # a device with more is read twice, to keep only its liveliest one
ACOUSTIC_DELAY = 0.02  # seconds: a smaller offset is treated as acoustic delay, and is not corrected


class _Device(NamedTuple):
    recording: Recording
    channels: range  # among the whole take's
    timing: Timing | None  # against the first device. None if it has nothing in common with the others
    seconds: float  # its length


class _OnOneClock:
    """The devices as one `Recording`, which starts where the first one does."""

    def __init__(self, whole: Recording, devices: Sequence[_Device]) -> None:
        self.sample_rate, self.n_channels, self.n_samples = whole.sample_rate, whole.n_channels, whole.n_samples
        self._devices = devices

    def blocks(self) -> Iterator[Tensor]:
        streams: list[Iterable[Tensor]] = []
        for device, channels, found, _ in self._devices:
            start, drift = found or Timing()
            blocks = retimed(device.blocks(), len(channels), device.sample_rate * (1 + drift), self.sample_rate)
            streams.append(shifted(blocks, round(start * self.sample_rate)))
        first = streams[0] = _Counted(streams[0])
        done = 0
        for block in side_by_side(streams, [len(device.channels) for device in self._devices]):
            moved = any(
                device.timing not in (None, Timing()) or isinstance(device.recording, Trimmed)
                for device in self._devices
            )
            block = block[:, : first.n_samples - done] if moved else block  # nothing follows the first one's end
            done += block.shape[-1]
            if not block.shape[-1]:
                return
            yield block


class _Counted:
    def __init__(self, blocks: Iterable[Tensor]) -> None:
        self.blocks, self.n_samples = blocks, 0

    def __iter__(self) -> Iterator[Tensor]:
        for block in self.blocks:
            self.n_samples += block.shape[-1]
            yield block


@dataclass(frozen=True)
class Aligned:
    recording: Recording
    devices: Sequence[_Device] = ()
    notices: Sequence[str] = ()

    def gaps(self, channels: Sequence[int], n_samples: int) -> tuple[range, ...]:
        """The samples before the last device of `channels` starts, and those after the first one ends."""
        rate, first, last = self.recording.sample_rate, 0, n_samples
        for device in self.devices:
            if device.timing and set(device.channels) & set(channels):
                start, drift = device.timing
                first = max(first, round(start * rate))
                last = min(last, round(min(start + device.seconds / (1 + drift), n_samples / rate) * rate))
        return tuple(gap for gap in (range(first), range(last, n_samples)) if len(gap) > ACOUSTIC_DELAY * rate)

    def absent(self, channels: Sequence[int], n_ticks: int) -> Tensor:
        """(channels, ticks): where each channel's device wasn't recording."""
        tick = self.recording.sample_rate // TICKS_PER_SECOND
        absent = torch.zeros(len(channels), n_ticks, dtype=torch.bool, device="cpu")
        for row, channel in zip(absent, channels, strict=True):
            for gap in self.gaps([channel], (n_ticks - 1) * tick):
                row[gap.start // tick : n_ticks if gap.start else math.ceil(gap.stop / tick)] = True
        return absent

    def check_one_event(self, channels: Sequence[int]) -> None:
        """Refuse if any of `channels` is from a device that has nothing in common with the others."""
        for device in self.devices:
            if not device.timing and set(device.channels) & set(channels):
                raise _unrelated(device.recording)


def align(recording: Recording, channels: Sequence[int]) -> Aligned:
    """Measure every device that has one of `channels` against the others."""
    parts: Sequence[Recording] = getattr(recording, "devices", ())
    if len(parts) < 2:
        return Aligned(recording)
    ends = list(accumulate(part.n_channels for part in parts))
    ranges = [range(end - part.n_channels, end) for part, end in zip(parts, ends, strict=True)]
    most_seconds = 3600 * MEASURED_HOURS * min(1, MEASURED_DEVICES / len(parts))
    signals = {
        n: listen(part, [channel - own.start for channel in channels if channel in own], most_seconds)
        for n, (part, own) in enumerate(zip(parts, ranges, strict=True))
        if set(own) & set(channels)
    }
    timings = max((_timings(signals, anchor) for anchor in _until_placed(signals)), key=len)
    devices, notices = [], []
    for n, (part, own) in enumerate(zip(parts, ranges, strict=True)):
        found = timings.get(n)
        if found and abs(found.start) < ACOUSTIC_DELAY:
            found = found._replace(start=0.0)
        seconds = len(signals[n]) / timing.RATE if n in signals else math.inf
        devices.append(_Device(part, own, found, seconds if seconds < most_seconds else math.inf))
        notices += notices_of(part, found, recording.sample_rate, "the first file") if found else []
    return Aligned(_OnOneClock(recording, devices), devices, notices)


def _until_placed(signals: dict[int, Tensor]) -> list[int]:
    """The devices to try as the clock. The first may hold no sound, but then there must be two more."""
    return list(signals)[: 1 if len(signals) < 3 else 2]


def _timings(signals: dict[int, Tensor], anchor: int) -> dict[int, Timing]:
    """Of the devices that have sound in common with `anchor`, or with one that has."""
    timings, waiting = {anchor: Timing()}, [anchor]
    for known in waiting:
        for n in sorted(signals.keys() - timings.keys()):
            if found := timing.measure(signals[known], signals[n]):
                start, drift = timings[known]
                timings[n] = Timing(start + found.start / (1 + drift), (1 + drift) * (1 + found.drift) - 1)
                waiting.append(n)
    return timings


def listen(device: Recording, channels: list[int], most_seconds: float = 3600 * MEASURED_HOURS) -> Tensor:
    """A device's liveliest channel, at the rate at which timing is measured."""

    def blocks_of(wanted: list[int]) -> Iterator[Tensor]:
        chosen = (block[wanted].nan_to_num(0, 0, 0) for block in device.blocks())
        seconds = reblock(retimed(chosen, len(wanted), device.sample_rate, timing.RATE), timing.RATE)
        return islice(seconds, math.ceil(most_seconds))

    if len(channels) > KEPT_CHANNELS:
        channels = [channels[_liveliest(blocks_of(channels), device)]]
    blocks = list(blocks_of(channels))
    row = _liveliest(blocks, device)
    return torch.cat([block[row] for block in blocks])


def _liveliest(seconds: Iterable[Tensor], device: Recording) -> int:
    """The channel whose loudness varies the most, over blocks of a second."""
    levels = [block.unflatten(-1, (10, -1)).std(-1) for block in seconds if block.shape[-1] == timing.RATE]
    require(levels, f"{name_of(device)} is too short. Give files of 1 s or more.")
    loudness = torch.cat(levels, -1)
    return int((loudness.std(-1) / (loudness.mean(-1) + 1e-3 * loudness.mean() + 1e-30)).argmax())


def notices_of(device: Recording, found: Timing, sample_rate: int, anchor: str) -> list[str]:
    notices = []
    if device.sample_rate != sample_rate:
        notices.append(f"Converted {name_of(device)} from {device.sample_rate} to {sample_rate} Hz.")
    if found.start:
        when = f"{abs(found.start):.3f} s {'later' if found.start > 0 else 'earlier'}"
        notices.append(f"Corrected an offset: {name_of(device)} starts {when} than {anchor}.")
    if found.drift:
        pace = f"{abs(found.drift) * 1e6:.1f} ppm {'fast' if found.drift > 0 else 'slow'}"
        notices.append(f"Corrected a drift: the clock of {name_of(device)} runs {pace}.")
    return notices


def _unrelated(device: Recording) -> InputError:
    return InputError(f"{name_of(device)} has no sound in common with the first file. Give files of one event.")


def name_of(device: Any) -> str:
    return str(device.path.name) if hasattr(device, "path") else "A device"
