"""Placing a recording's devices on its timeline, by measuring each one's offset and drift."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, islice

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm.audio.blocks import reblock, resampled
from lightning_posm.errors import require
from lightning_posm.recording import timing
from lightning_posm.recording.losses import with_losses
from lightning_posm.recording.timeline import Device, Recording
from lightning_posm.recording.timing import Timing

MEASURED_HOURS = 2  # of each device
MEASURED_DEVICES = 8  # More devices share as many hours as these get. A group is timed by the sum of so many.
KEPT_CHANNELS = 2  # A device with more is read twice, to keep only its liveliest one.
# A smaller offset, in seconds, is the time that the sound takes to travel, and is not corrected. An array's microphones
# stand together, while a session's are all over the room, and have the latencies of their signal paths too.
DELAY_IN_AN_ARRAY, DELAY_IN_A_SESSION = 0.02, 0.15


def aligned(recording: Recording, channels: Sequence[int], is_session: bool) -> Recording:
    """The recording with each device in its measured place.

    Args:
        channels: Those that are to be used. An array's devices are timed by these alone.
        is_session: The files are a multitrack take's. Those with one timestamp, or else one length, are in step, the
            largest such group has the clock, and no sample is left out. An array has the first file's clock and extent.
    """
    if recording.is_aligned or len(recording.placed) < 2:
        return recording
    devices, rate = recording.placed, recording.sample_rate
    ends = list(accumulate(each.signal.n_channels for each in devices))
    used = [
        [n for n in range(each.signal.n_channels) if is_session or end - each.signal.n_channels + n in channels]
        for each, end in zip(devices, ends, strict=True)
    ]
    groups = _groups_in_step(devices) if is_session else [[n] for n in range(len(devices)) if used[n]]
    anchor = devices[groups[0][0]]
    rate = anchor.signal.sample_rate if is_session else rate
    timings = _measured(recording, groups, used, is_session) if len(groups) > 1 else {groups[0][0]: Timing()}

    placed, notices = [], []
    for n, device in enumerate(devices):
        found, declared = timings.get(n), _declared_start(device, anchor) if is_session else 0.0
        start, drift, lost = found or Timing(declared)
        own_rate = device.signal.sample_rate
        losses = tuple((round(at * own_rate), round(length * own_rate)) for at, length in lost)
        is_elsewhere = abs(start - declared) > (DELAY_IN_A_SESSION if is_session else DELAY_IN_AN_ARRAY)
        is_separate = is_elsewhere or device.signal.sample_rate != rate
        start = start if is_elsewhere else declared
        placed.append(Device(device.signal, round(start * rate), drift, is_separate, found is not None, losses=losses))
        if found or is_session:
            notices += _notices(device, Timing(start * is_elsewhere, drift, lost), rate, anchor.name)
    earliest = min(device.start for device in placed) if is_session else 0
    return replace(
        recording,
        placed=[replace(device, start=device.start - earliest) for device in placed],
        sample_rate=rate,
        ends_with_first=not is_session and any(device.start or device.drift for device in placed),
        is_aligned=True,
        notices=(*recording.notices, *notices),
    )


def _groups_in_step(devices: Sequence[Device]) -> list[list[int]]:
    """The files of a session that are certainly in step. The group with the most channels comes first."""
    groups = defaultdict(list)
    for n, device in enumerate(devices):
        stamp = device.metadata.time_reference
        groups[device.signal.sample_rate, stamp or None, None if stamp else device.n_samples].append(n)

    def size(group: list[int]) -> tuple[int, float]:
        return sum(devices[n].signal.n_channels for n in group), _seconds(devices[group[0]])

    return sorted(groups.values(), key=size, reverse=True)


def _declared_start(device: Device, anchor: Device) -> float:
    """Its start in seconds after the anchor's, by their timestamps, unless the files wouldn't then overlap."""
    own, other = device.metadata.time_reference, anchor.metadata.time_reference
    if own is None or other is None:
        return 0.0
    start = own / device.signal.sample_rate - other / anchor.signal.sample_rate
    return start if -_seconds(device) < start < _seconds(anchor) else 0.0


def _measured(
    recording: Recording, groups: list[list[int]], used: list[list[int]], may_lose: bool
) -> dict[int, Timing]:
    """The timing of each whole device that has sound in common with the others, on the first group's clock.

    The first group is heard in the part of the recording that is wanted, and the others all around that part.
    If a group `may_lose` samples, that is looked for too.
    """
    seconds = 3600 * MEASURED_HOURS * min(1, MEASURED_DEVICES / len(groups))
    signals, heard_from = [], []
    for number, group in enumerate(groups):
        start = max(0.0, recording.start - seconds / 2) if number else recording.start
        parts = []
        for n in group[:: math.ceil(len(group) / MEASURED_DEVICES)]:
            device = recording.placed[n]
            part = replace(device, skipped=round(start * device.signal.sample_rate))
            signal = listen(part, used[n], seconds if number else min(seconds, recording.duration or seconds))
            parts.append(signal / (signal.std() + 1e-30))
        signals.append(pad_sequence(parts).sum(1))
        heard_from.append(start)
    # The first group may hold no sound. The others can then still be placed among themselves.
    anchors = range(1 if len(groups) < 3 else 2)
    timings = max((_timings(signals, anchor, heard_from[anchor]) for anchor in anchors), key=len)
    found: dict[int, Timing] = {}
    for number, each in timings.items():
        if may_lose and number and 0 in timings and not timings[0].drift:
            each = with_losses(signals[0], signals[number], each._replace(start=each.start - timings[0].start))
            each = each._replace(start=each.start + timings[0].start)
        losses = tuple((at + heard_from[number], length) for at, length in each.losses)
        found |= dict.fromkeys(
            groups[number], Timing(each.start - heard_from[number] / (1 + each.drift), each.drift, losses)
        )
    return found


def _timings(signals: Sequence[Tensor], anchor: int, anchors_start: float) -> dict[int, Timing]:
    """The timings of the signals that have sound in common with the `anchor`, or with one that has."""
    timings, waiting = {anchor: Timing(anchors_start)}, [anchor]
    for known in waiting:
        for n in range(len(signals)):
            if n not in timings and (found := timing.measure(signals[known], signals[n])):
                start, drift, _ = timings[known]
                timings[n] = Timing(start + found.start / (1 + drift), (1 + drift) * (1 + found.drift) - 1)
                waiting.append(n)
    return timings


def listen(device: Device, channels: list[int], most_seconds: float) -> Tensor:
    """A device's liveliest channel, at the rate at which timing is measured."""

    def blocks_of(wanted: list[int]) -> Iterator[Tensor]:
        chosen = (block[wanted].nan_to_num(0, 0, 0) for block in device.blocks())
        seconds = reblock(resampled(chosen, len(wanted), device.signal.sample_rate, timing.RATE), timing.RATE)
        return islice(seconds, math.ceil(most_seconds))

    if len(channels) > KEPT_CHANNELS:
        channels = [channels[_liveliest(blocks_of(channels))]]
    blocks = list(blocks_of(channels))
    row = _liveliest(blocks)
    return torch.cat([block[row] for block in blocks]) if blocks else torch.zeros(2)


def _liveliest(seconds: Iterable[Tensor]) -> int:
    """The channel whose loudness varies the most, over blocks of a second."""
    levels = [block.unflatten(-1, (10, -1)).std(-1) for block in seconds if block.shape[-1] == timing.RATE]
    if not levels:
        return 0
    loudness = torch.cat(levels, -1)
    return int((loudness.std(-1) / (loudness.mean(-1) + 1e-3 * loudness.mean() + 1e-30)).argmax())


def check_one_event(recording: Recording, channels: Sequence[int]) -> None:
    """Refuse if any of `channels` is from a device that has nothing in common with the others."""
    for device in map(recording.device_of, channels):
        require(device.is_related or _seconds(device) >= 1, f"{device.name} is too short. Give files of 1 s or more.")
        require(
            device.is_related, f"{device.name} has no sound in common with the first file. Give files of one event."
        )


def _seconds(device: Device) -> float:
    return device.n_samples / device.signal.sample_rate


def _notices(device: Device, found: Timing, sample_rate: int, anchor: str) -> list[str]:
    notices = []
    if device.signal.sample_rate != sample_rate:
        notices.append(f"Converted {device.name} from {device.signal.sample_rate} to {sample_rate} Hz.")
    if found.start:
        when = f"{abs(found.start):.3f} s {'later' if found.start > 0 else 'earlier'}"
        notices.append(f"Corrected an offset: {device.name} starts {when} than {anchor}.")
    if found.drift:
        pace = f"{abs(found.drift) * 1e6:.1f} ppm {'fast' if found.drift > 0 else 'slow'}"
        notices.append(f"Corrected a drift: the clock of {device.name} runs {pace}.")
    for at, length in found.losses:
        notices.append(f"Corrected a jump: {device.name} has lost {length:.3f} s at about {at:.1f} s.")
    return notices
