"""Choosing the channels to use: of microphones that all hear everybody, or of a take's close tracks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_posm.errors import InputError, UnusableSound, require
from lightning_posm.names import REST, SPEECH, VOCALS
from lightning_posm.recording import clocks, damage
from lightning_posm.recording.channels import Channels, Faults
from lightning_posm.recording.edits import MUTED
from lightning_posm.recording.statistics import SEGMENTS_PER_SECOND, Statistics
from lightning_posm.recording.timeline import NEEDS, Recording

MAX_USED_CHANNELS, MAX_TRACKS = 8, 32
# A spare channel that is missing for the first share of the time is left out, and any from the second.
DROPOUTS, DEATH = 0.05, 0.25
NEVER_DIRECT = {VOCALS, SPEECH, "drums"}
SILENT_TRACK = 1e-10  # of the loudest track's power


class Findings(NamedTuple):
    """What has been measured of the user's channels. Tensors are (channels, segments) unless they say otherwise."""

    recording: Recording
    labels: list[int]  # the user's numbers for the channels. Everything else counts positions among these
    stats: Statistics
    heard: Channels
    spikes: Tensor
    ceilings: Tensor  # (channels): the level that only spikes pass
    clipped: Tensor  # the number of clipped samples


class Choice(NamedTuple):
    """The channels to use, as positions among the user's."""

    kept: list[int]  # that are read
    fitted: list[int]  # those of them that the filters take
    main: list[int]  # those of them that the networks work on. The first is the reference microphone
    gains: Tensor | None  # (kept, 1)
    level: float  # that all are divided by
    dead: Tensor  # (channels, segments): where a microphone drops out
    gaps: tuple[range, ...]  # samples at which a device isn't recording
    notices: list[str]
    same_sound: tuple[tuple[int, int], ...] = ()
    doubles: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class MicrophoneArray:
    """Microphones that all hear every source.

    Args:
        ref_mic: The user's number for the channel that the stems sum to. By default, the first usable one.
        fewest: Channels that the separator needs. By default, one for each source.
    """

    n_sources: int
    ref_mic: int | None = None
    fewest: int | None = None

    is_session = False

    def check(self, labels: list[int]) -> None:
        """Refuse what shows before any audio is read."""
        is_there = self.ref_mic is None or self.ref_mic in labels
        require(is_there, f"The reference microphone {self.ref_mic} is not in channels {labels}.")
        self._check_count(len(labels), [])

    def choose(self, found: Findings) -> Choice:
        recording, labels, stats, heard = found[:4]
        reference = None if self.ref_mic is None else labels.index(self.ref_mic)
        selection = _Selection(labels, reference, list(range(len(labels))))
        selection.use_safety_copies(stats, found.clipped, found.ceilings)
        selection.leave_out_what_is_no_microphone(heard)
        if len(selection.kept) > 1:
            clocks.check_one_event(recording, [labels[index] for index in selection.kept])
        absent = torch.stack([in_segments(_gaps(found, [index]), found) for index in range(len(labels))])
        dead = selection.leave_out_poor_microphones(heard, absent, self.n_sources, self.fewest or self.n_sources)
        self._check_count(len(selection.kept), selection.faults)
        selection.thin_out()

        kept = selection.kept
        gains = stats.power.new_tensor([[selection.gains.get(index, 1.0)] for index in kept])
        reference = kept[0] if selection.reference is None else selection.reference
        return Choice(
            kept=kept,
            fitted=kept,
            main=heard.most_distinct(kept, reference, self.n_sources),
            gains=gains if selection.gains else None,
            level=float(((stats.power * ~found.spikes)[kept] * gains.square()).mean(1).max().sqrt()),
            dead=dead,
            gaps=_gaps(found, kept),
            notices=selection.notices,
        )

    def _check_count(self, n_usable: int, faults: list[str]) -> None:
        """Refuse fewer channels than the separator can work with, and say where the others went."""
        kind = "usable channel" if faults else "channel"
        count = f"one {kind}" if n_usable == 1 else f"{n_usable} {kind}s"
        remedy = (
            NEEDS if n_usable < 2 else "This model or method needs a microphone for each; the bundled model doesn't."
        )
        why = f": {', '.join(faults[:3])}" if faults else ""
        require(
            n_usable >= (self.fewest or self.n_sources),
            f"{self.n_sources} sources, but only {count}{why}. {remedy}",
            UnusableSound if faults else InputError,
        )


@dataclass(frozen=True)
class CloseTracks:
    """Close microphones. Every track is wanted back, and each is brought to unit level on its own.

    Args:
        players: A number for each track. Tracks with the same one share a player.
        unused: Positions of the tracks that aren't to be cleaned, or to clean others.
        instruments: What each track is said to be on, if that is known. The drums of a split kit are all "drums".
    """

    players: Sequence[int]
    unused: Collection[int] = ()
    instruments: Sequence[str | None] = ()

    is_session = True

    def family_of(self, track: int) -> int:
        """Its player, or -1 for all of a kit, whose drums are too close together to be told by their levels."""
        return -1 if self.instruments and self.instruments[track] == "drums" else self.players[track]

    def may_double(self, first: int, second: int) -> bool:
        """Whether the names allow that two tracks are on one player."""
        return not self.instruments or len({self.instruments[first], self.instruments[second]} - {None, REST}) < 2

    def may_be_direct(self, first: int, second: int) -> bool:
        """Whether they allow that one is the other's direct input. Two voices may hear much the same, and differ."""
        is_amplified = not self.instruments or NEVER_DIRECT.isdisjoint(self.instruments[n] for n in (first, second))
        return is_amplified and self.may_double(first, second)

    def check(self, labels: list[int]) -> None:
        require(
            len(labels) == len(self.players),
            f"There are {len(self.players)} names, but {len(labels)} track(s). Give one name for each track, in order.",
        )

    def choose(self, found: Findings) -> Choice:
        labels, everyone = found.labels, list(range(len(found.labels)))
        faults, doubles = _no_microphones(found.heard, self)
        main = [index for index in everyone if index not in faults and index not in self.unused]
        causes = faults | {index: f"is a copy of channel {labels[first]}" for index, first in doubles.items()}
        why = "".join(f", as channel {labels[index]} {words}" for index, words in list(causes.items())[:1])
        n_players = len({self.players[index] for index in main if index not in doubles})
        require(n_players > 1, f"Only one player has a track{why}. Bleed needs two or more.")
        power = (found.stats.power * ~found.spikes)[main]
        n_unmuted = (power > MUTED * power.mean(1, keepdim=True)).sum(1, keepdim=True)
        gains = power.new_ones(len(labels), 1)
        gains[main] = (n_unmuted / power.sum(1, keepdim=True)).sqrt()
        alike = found.heard.same_sound([index for index in main if index not in doubles])
        return Choice(
            kept=everyone,
            fitted=main,
            main=main,
            gains=gains,
            level=1.0,
            dead=torch.zeros_like(found.spikes),
            gaps=(),
            notices=[f"Channel {labels[index]} {words}: it is left as it is." for index, words in faults.items()],
            same_sound=tuple(pair for pair in alike if self.may_be_direct(*pair)),
            doubles=tuple((first, index) for index, first in doubles.items()),
        )


def _gaps(found: Findings, channels: Sequence[int]) -> tuple[range, ...]:
    """The samples before the last device of `channels` starts, and those after the first one ends."""
    recording, n_samples = found.recording, found.stats.n_samples
    if len(recording.devices) == 1:
        return ()
    spans = [recording.span(recording.device_of(found.labels[index])) for index in channels]
    first, last = max(span.start for span in spans), min(span.stop or n_samples for span in spans)
    shortest = clocks.DELAY_IN_AN_ARRAY * recording.sample_rate
    return tuple(gap for gap in (range(first), range(last, n_samples)) if len(gap) > shortest)


def in_segments(gaps: Sequence[range], found: Findings) -> Tensor:
    """Whether each segment has a part in one of the `gaps`."""
    length = found.recording.sample_rate // SEGMENTS_PER_SECOND
    is_inside = torch.zeros_like(found.spikes[0])
    for gap in gaps:
        is_inside[gap.start // length : -(-gap.stop // length)] = True
    return is_inside


def _no_microphones(heard: Channels, layout: CloseTracks) -> tuple[dict[int, str], dict[int, int]]:
    """The tracks that would cancel another player's whole sound, or have none, with the words for each.

    Also the copies that are cleaned as their originals are, each with its original.
    """
    level, everyone = heard.power.mean(1), range(len(layout.players))
    faults = {index: "is silent" for index in everyone if level[index] < SILENT_TRACK * level.max()}
    distinct, doubles = [index for index in everyone if index not in faults and index not in layout.unused], {}
    for index, words in list(heard.copies(distinct)):
        distinct.remove(index)
        original = next(each for each in distinct if any(heard.copies([each, index])))
        if layout.may_double(original, index):
            doubles[index] = original
        else:
            faults[index] = words
    faults |= dict(heard.mixes(distinct, None))
    faults |= {index: faults[original] for index, original in doubles.items() if original in faults}
    return faults, {index: original for index, original in doubles.items() if index not in faults}


@dataclass
class _Selection:
    """An array's channels that are still in, and why the others aren't."""

    labels: list[int]
    reference: int | None
    kept: list[int]
    gains: dict[int, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def use_safety_copies(self, stats: Statistics, clipped: Tensor, ceilings: Tensor) -> None:
        for index in clipped.any(1).nonzero()[:, 0].tolist():
            other, gain = damage.safety_copy(stats, clipped, index, ceilings) or (None, 1.0)
            if other is not None and other in self.kept and index in self.kept and other not in self.gains:
                self.kept.remove(other)
                self.kept[self.kept.index(index)], self.gains[other] = other, gain * self.gains.pop(index, 1.0)
                self.reference = other if self.reference == index else self.reference
                self.faults.append(f"channel {self.labels[other]} is a copy of channel {self.labels[index]}")
                self.notices.append(
                    f"Channel {self.labels[index]} is clipped: using its safety copy, channel {self.labels[other]}."
                )

    def leave_out_what_is_no_microphone(self, heard: Channels) -> None:
        self._drop(heard.silent(self.kept))
        self._drop(heard.copies(sorted(self.kept, key=lambda index: index != self.reference)))
        self._drop(heard.not_microphones(self.kept))
        self._drop(heard.mixes(self.kept, self.reference))

    def leave_out_poor_microphones(self, heard: Channels, absent: Tensor, n_sources: int, fewest: int) -> Tensor:
        """Returns when each channel is dead, (channels, segments)."""
        self._drop(heard.strangers(self.kept), spare_beyond=n_sources)
        if len(self.kept) != n_sources:  # with a channel for each source, it may be the bass's own
            self._drop(heard.bass_only(self.kept), spare_beyond=n_sources if len(self.kept) > n_sources else fewest)
        dead = torch.zeros_like(absent)
        if len(self.kept) > 1:
            for index in self.kept:
                dead[index] = heard.dead_segments(index, self.kept) & ~absent[index]
        for index in sorted(self.kept, key=lambda index: -int((dead | absent)[index].sum())):
            share = float((dead | absent)[index].double().mean())
            fault = iter([(index, f"is dead or missing for {share:.0%} of the time")])
            if _has_died(dead[index], heard.power[index]):
                self._drop(fault)
            elif share >= DROPOUTS:
                self._drop(fault, spare_beyond=n_sources if share < DEATH else fewest)
        return dead

    def thin_out(self) -> None:
        if len(self.kept) > (most := MAX_USED_CHANNELS):
            order = sorted(self.kept, key=lambda index: index != self.reference)
            chosen = {order[k * len(order) // most] for k in range(most)}
            self.kept = [index for index in self.kept if index in chosen]
            self.notices.append(f"Using {most} of the channels: {sorted(self.labels[index] for index in chosen)}.")

    def _drop(self, faults: Faults, spare_beyond: int = 0) -> None:
        """Leave out the faulty channels. With `spare_beyond`, at least so many stay, and so does the reference."""
        for index, words in list(faults):
            if spare_beyond and (len(self.kept) <= spare_beyond or index == self.reference):
                continue
            require(
                index != self.reference,
                f"The reference microphone {self.labels[index]} {words}. Choose another.",
                UnusableSound,
            )
            self.kept.remove(index)
            self.faults.append(f"channel {self.labels[index]} {words}")
            self.notices.append(f"Dropped a channel: {self.faults[-1]}.")


def _has_died(dead: Tensor, power: Tensor) -> bool:
    """Whether a channel is dead for long, and never comes back."""
    if dead.double().mean() < DEATH:
        return False
    last_heard = (power > 10 * power[dead].max()).nonzero()
    return not len(last_heard) or bool(dead[int(last_heard.max()) :].sum() >= DEATH * len(dead))
