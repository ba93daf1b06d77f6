"""A recording: any files, or a tensor, on one timeline. `clocks` finds where on it each file belongs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Protocol

from torch import Tensor

from lightning_posm.audio import BLOCK, AudioFile
from lightning_posm.audio.blocks import resampled, shifted, side_by_side, with_gaps
from lightning_posm.audio.decoders import EVERY_STREAM
from lightning_posm.audio.metadata import Metadata
from lightning_posm.errors import require

MAX_CHANNELS, MAX_HOURS = 64, 24
MIN_RATE, MAX_RATE = 4_000, 384_000
NEEDS = "The method needs two or more separate microphones; for a mixed song, try Demucs."


class Signal(Protocol):
    """Audio that can be read more than once, such as an `AudioFile`."""

    sample_rate: int
    n_channels: int
    n_samples: int  # it may be an estimate

    def blocks(self) -> Iterator[Tensor]:
        """Blocks of (channels, samples), from the start."""


class Waveform:
    """A tensor (channels, samples) as a `Signal`."""

    def __init__(self, samples: Tensor, sample_rate: int) -> None:
        self.samples, self.sample_rate = samples, sample_rate
        self.n_channels, self.n_samples = samples.shape

    def blocks(self) -> Iterator[Tensor]:
        return iter(self.samples.split(BLOCK, -1))


@dataclass(frozen=True)
class Device:
    """One file or tensor, and its place on the timeline."""

    signal: Signal
    start: int = 0  # the sample of the timeline at which it starts
    drift: float = 0.0  # by how much its clock runs fast
    is_separate: bool = False  # whether its sound or its rate has shown that it has a clock of its own
    is_related: bool = True  # False if it was found to have no sound in common with the others
    skipped: int = 0  # its own samples before the part that is wanted
    length: int | None = None  # those in that part, if it ends before the signal does
    losses: tuple[tuple[int, int], ...] = ()  # where it has lost samples, and how many. Silence takes their place

    @property
    def file(self) -> AudioFile | None:
        return self.signal if isinstance(self.signal, AudioFile) else None

    @property
    def name(self) -> str:
        return self.file.path.name if self.file else "A device"

    @property
    def metadata(self) -> Metadata:
        return (
            self.file.metadata.later_by(self.skipped - self._filled_before(self.skipped)) if self.file else Metadata()
        )

    @property
    def n_samples(self) -> int:
        left = max(0, self.signal.n_samples + sum(count for _, count in self.losses) - self.skipped)
        return left if self.length is None else min(left, self.length)

    @property
    def true_rate(self) -> float:
        """Its sample rate by the timeline's clock."""
        return self.signal.sample_rate * (1 + self.drift)

    @property
    def gaps(self) -> list[range]:
        """The silences that stand for its `losses`, among the samples of `blocks`."""
        starts = accumulate((count for _, count in self.losses), initial=-self.skipped)
        return [range(at + shift, at + shift + count) for (at, count), shift in zip(self.losses, starts, strict=False)]

    def _filled_before(self, sample: int) -> int:
        return sum(max(0, min(gap.stop + self.skipped, sample) - gap.start - self.skipped) for gap in self.gaps)

    def blocks(self, exact: bool = False) -> Iterator[Tensor]:
        """Its own samples. `exact` reads a file in double precision."""
        whole = self.file.blocks("float64") if exact and self.file else self.signal.blocks()
        whole = with_gaps(whole, self.losses) if self.losses else whole
        return (
            _first_samples(shifted(whole, -self.skipped), self.length)
            if self.skipped or self.length is not None
            else whole
        )


@dataclass(frozen=True)
class Recording:
    """The channels of all devices, in order.

    Args:
        placed: The whole devices. The timeline starts at sample 0, and what lies before that is left out.
        start: The second of the timeline from which it is wanted.
        duration: For how many seconds. By default, to its end.
        ends_with_first: It ends where the first device does, and not where the last one does.
    """

    placed: Sequence[Device]
    sample_rate: int
    start: float = 0.0
    duration: float | None = None
    ends_with_first: bool = False
    is_aligned: bool = False  # whether `clocks` has placed the devices
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, *signals: "Signal | Recording") -> "Recording":
        """Signals that are taken to start together, at the first one's rate. A lone recording stays as it is."""
        if isinstance(signals[0], Recording):
            return signals[0]
        devices = [Device(signal) for signal in signals]  # type: ignore[arg-type]
        notices = tuple(notice for device in devices if device.file for notice in device.file.notices)
        return cls(devices, signals[0].sample_rate, notices=notices)

    @classmethod
    def open(cls, paths: Sequence[str | Path], every_stream: bool = False) -> "Recording":
        """The files of one take. Nothing is decoded yet. With `every_stream`, a video has all its audio tracks."""
        for path in paths:
            require(not Path(path).is_dir(), f"{path}: the folder holds no audio files. Name the files instead.")
        return cls.of(*(AudioFile(path, EVERY_STREAM if every_stream else None) for path in paths))

    def trimmed(self, start: float, duration: float | None) -> "Recording":
        """The part of `duration` seconds from second `start`."""
        seconds = self.n_samples / self.sample_rate
        require(
            start < seconds or not seconds or not start, f"The start, {start:g} s, is past the end, at {seconds:.1f} s."
        )
        return replace(self, start=start, duration=duration)

    @cached_property
    def devices(self) -> list[Device]:
        """The parts of the devices that are wanted, with their starts counted from that of the wanted part."""
        first, parts = round(self.start * self.sample_rate), []
        for device in self.placed:
            ratio, start = device.true_rate / self.sample_rate, max(0, device.start - first)
            skipped, length = round(max(0, first - device.start) * ratio), None
            if self.duration is not None:
                length = max(0, round((self.duration * self.sample_rate - start) * ratio))
            parts.append(replace(device, start=0 if length == 0 else start, skipped=skipped, length=length))
        return parts

    @property
    def n_channels(self) -> int:
        return sum(device.signal.n_channels for device in self.placed)

    @property
    def n_samples(self) -> int:
        """The length, as far as the files' headers tell."""
        return max(self.span(device).stop for device in self.devices[: 1 if self.ends_with_first else None])

    @property
    def samples(self) -> Tensor | None:
        """The tensor, if the recording is one."""
        signal = self.placed[0].signal
        return signal.samples if isinstance(signal, Waveform) else None

    @property
    def track_names(self) -> list[str]:
        """The recorder's name for each channel, or ""."""
        return [
            name
            for each in self.placed
            for name in (each.file.track_names if each.file else [""] * each.signal.n_channels)
        ]

    def device_of(self, channel: int) -> Device:
        return [device for device in self.devices for _ in range(device.signal.n_channels)][channel]

    def span(self, device: Device) -> range:
        """The samples of the timeline that one of `devices` covers."""
        return range(device.start, device.start + round(device.n_samples * self.sample_rate / device.true_rate))

    def blocks(self) -> Iterator[Tensor]:
        """Blocks of (channels, samples). A device is silent before its start and after its end."""
        streams = [
            shifted(resampled(each.blocks(), each.signal.n_channels, each.true_rate, self.sample_rate), each.start)
            for each in self.devices
        ]
        if len(streams) == 1:
            return streams[0]
        return side_by_side(streams, [each.signal.n_channels for each in self.devices], self.ends_with_first)

    def check_limits(self, channels: Sequence[int]) -> None:
        """Refuse what the headers show can't be separated."""
        count = self.n_channels
        require(count <= MAX_CHANNELS, f"{count} channels are over the limit of {MAX_CHANNELS}. Export fewer.")
        for device in self.placed:
            check_rate(device.signal.sample_rate)
        check_duration(self.n_samples, self.sample_rate)
        require(count > 1, f"The recording is mono. {NEEDS} If each has its own file, give them all with --together.")
        for channel in channels:
            require(0 <= channel < count, f"There is no channel {channel}. Choose from 0 to {count - 1}.")
            require(channels.count(channel) == 1, f"Channel {channel} is chosen twice. Choose each once.")


def check_rate(rate: int) -> None:
    require(
        MIN_RATE <= rate <= MAX_RATE, f"A sample rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE}. Resample it."
    )


def check_duration(n_samples: int, rate: int) -> None:
    require(n_samples <= MAX_HOURS * 3600 * rate, f"The recording is over the limit of {MAX_HOURS} hours. Split it.")


def _first_samples(blocks: Iterable[Tensor], count: int | None) -> Iterator[Tensor]:
    left = math.inf if count is None else count
    if not left:
        return
    for block in blocks:
        yield block if block.shape[-1] <= left else block[:, : int(left)]
        left -= block.shape[-1]
        if left <= 0:
            return
