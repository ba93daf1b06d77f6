"""Placing the files of a multitrack take on one timeline, without losing a sample of any.

Files of one session keep their place: they start together, or where their timestamps say. A file is taken to be from a
separate device only if its rate differs, or if its sound shows that it starts somewhere else.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm.audio.blocks import retimed, shifted, side_by_side
from lightning_posm.errors import require
from lightning_posm.recording import clocks, timing
from lightning_posm.recording.protocol import Recording, Trimmed
from lightning_posm.recording.timing import Timing

ROOM_DELAY = 0.15  # seconds: a smaller offset is treated as acoustic delay or latency, and is not corrected
MOST_LISTENED = 8  # files of a group, whose sum another group is timed against


@dataclass(frozen=True)
class Placement:
    """Where one file lies on the timeline."""

    file: Any  # a `Recording`
    start: int = 0  # in samples of the timeline
    drift: float = 0.0
    is_separate: bool = False  # whether it is from a device of its own


class Session:
    """The files' channels in order, as one `Recording` that lasts from the earliest start to the latest end."""

    def __init__(self, placements: Sequence[Placement], sample_rate: int, notices: Sequence[str] = ()) -> None:
        earliest = min(each.start for each in placements)
        self.placements = [replace(each, start=each.start - earliest) for each in placements]
        self.sample_rate, self._notices = sample_rate, list(notices)
        self.n_channels = sum(each.file.n_channels for each in placements)
        self.n_samples = max(self.span(each).stop for each in self.placements)

    @property
    def notices(self) -> list[str]:
        return [*(notice for each in self.placements for notice in getattr(each.file, "notices", ())), *self._notices]

    def rate_of(self, placement: Placement) -> float:
        """A file's true rate, by the timeline's clock."""
        return placement.file.sample_rate * (1 + placement.drift)

    def span(self, placement: Placement) -> range:
        """The samples of the timeline that a file covers, as far as its header tells."""
        return range(
            placement.start,
            placement.start + round(placement.file.n_samples * self.sample_rate / self.rate_of(placement)),
        )

    def blocks(self) -> Iterator[Tensor]:
        if len(self.placements) == 1:
            return self.placements[0].file.blocks()
        streams = [
            shifted(retimed(each.file.blocks(), each.file.n_channels, self.rate_of(each), self.sample_rate), each.start)
            for each in self.placements
        ]
        return side_by_side(streams, [each.file.n_channels for each in self.placements])

    def trimmed(self, start: float, duration: float | None) -> "Session":
        """The part of the timeline from second `start`."""
        first = round(start * self.sample_rate)
        require(
            first < self.n_samples, f"--start {start:g} is past the end, at {self.n_samples / self.sample_rate:.1f} s."
        )
        placements = []
        for each in self.placements:
            ratio, begins = self.rate_of(each) / self.sample_rate, max(0, each.start - first)
            length = None if duration is None else max(0, round((duration * self.sample_rate - begins) * ratio))
            placements.append(
                replace(
                    each,
                    file=Trimmed(each.file, round(max(0, first - each.start) * ratio), length),
                    start=begins if length != 0 else 0,
                )
            )
        return Session(placements, self.sample_rate, self._notices)

    def absent(self, tick: int, n_ticks: int) -> Tensor:
        """(channels, ticks): where each channel's file has no samples."""
        starts = torch.arange(n_ticks, device="cpu") * tick
        spans = [self.span(each) for each in self.placements for _ in range(each.file.n_channels)]
        return torch.stack(
            [(starts < span.start) | (starts >= span.stop) & (0 < len(span) < self.n_samples) for span in spans]
        )


def place(recording: Recording) -> Session:
    """`recording`'s devices on the clock of those that have the most channels."""
    if isinstance(recording, Session):
        return recording
    files: Sequence[Any] = getattr(recording, "devices", [recording])
    groups = defaultdict(list)  # of files that are certainly in step
    for n, file in enumerate(files):
        stamp = getattr(file, "time_reference", None)
        groups[file.sample_rate, stamp or None, None if stamp else file.n_samples].append(n)
    main, *others = sorted(
        groups.values(),
        key=lambda group: (
            -sum(files[n].n_channels for n in group),
            -files[group[0]].n_samples / files[group[0]].sample_rate,
        ),
    )
    anchor, rate = files[main[0]], files[main[0]].sample_rate
    placements, notices = {n: Placement(files[n]) for n in main}, []
    of_anchor = cache(lambda: _listen([files[n] for n in main]))
    for group in others:
        file, declared = files[group[0]], _declared_start(files[group[0]], anchor)
        is_long_enough = min(each.n_samples / each.sample_rate for each in (file, anchor)) > 1.1 or not file.n_samples
        found = timing.measure(of_anchor(), _listen([files[n] for n in group])) if is_long_enough else None
        is_elsewhere = found is not None and abs(found.start - declared) > ROOM_DELAY
        start, drift = found.start if found and is_elsewhere else declared, found.drift if found else 0.0
        is_separate = is_elsewhere or file.sample_rate != rate
        for n in group:
            placements[n] = Placement(files[n], round(start * rate), drift, is_separate)
            notices += clocks.notices_of(files[n], Timing(start * is_elsewhere, drift), rate, clocks.name_of(anchor))
    return Session([placements[n] for n in range(len(files))], rate, notices)


def _declared_start(file: Any, anchor: Any) -> float:
    """In seconds after the anchor's, by their timestamps. If the files wouldn't overlap, those are of two clocks."""
    stamps = [getattr(each, "time_reference", None) for each in (file, anchor)]
    if stamps[0] is None or stamps[1] is None:
        return 0.0
    start = stamps[0] / file.sample_rate - stamps[1] / anchor.sample_rate
    return start if -file.n_samples / file.sample_rate < start < anchor.n_samples / anchor.sample_rate else 0.0


def _listen(files: Sequence[Recording]) -> Tensor:
    """The sum of some of the files, each at one level, at the rate at which timing is measured."""
    signals = [clocks.listen(file, list(range(file.n_channels))) for file in files[:: -(-len(files) // MOST_LISTENED)]]
    return pad_sequence([signal / (signal.std() + 1e-30) for signal in signals]).sum(1)
