"""The survey stage: reading a recording through, to refuse it or to find what to use of it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

import torch
from torch import Tensor

from lightning_posm.audio.blocks import reblock, resampled, with_delayed_copies
from lightning_posm.bss.places import Places
from lightning_posm.errors import UnusableSound, require
from lightning_posm.recording import clocks, coverage, damage, overhearing
from lightning_posm.recording.channels import Channels
from lightning_posm.recording.choosing import CloseTracks, Findings, MicrophoneArray, in_segments
from lightning_posm.recording.statistics import SEGMENTS_PER_SECOND, measure, sounding
from lightning_posm.recording.timeline import Recording, Signal, Waveform
from lightning_posm.waveforms import fade_in

MIN_SECONDS = 1.0
NO_PLAYER = "hears only the other tracks' players, as a main pair or an idle microphone does: it is left as it is."
STRETCH_SEGMENTS = 16  # in each stretch of a long recording's excerpt


@dataclass(frozen=True)
class Survey:
    """The aligned channels of a recording that are worth using, and all that is wrong with it."""

    recording: Recording
    channels: list[int]
    ref_mic: int  # a position in `channels`
    main: list[int]  # positions of up to one channel for each source: the reference, and those least like it
    n_samples: int
    offset: Tensor  # (channels, 1)
    level: float
    segments: list[int]  # the numbers of the quarter seconds that aren't digital silence
    damaged: frozenset[int] = frozenset()  # segments that the filters should not be fitted to
    gaps: tuple[range, ...] = ()  # samples at which a microphone is missing, so that nothing can be separated
    gains: Tensor | None = None  # (channels, 1), such as a safety copy's to the level of the channel that it replaces
    ceilings: Tensor | None = None  # (channels, 1): samples past these, as `blocks` gives them, are spikes
    notices: tuple[str, ...] = ()
    coherence: float = 0.0  # between the `main` channels: near 1 if all sound comes from one direction
    same_sound: tuple[tuple[int, int], ...] = ()  # pairs of close tracks that may be an amplifier and its direct input
    pair: tuple[int, ...] = (0, 1)  # positions of the reference microphone, and of the one that is least like it
    levels: Tensor | None = None  # the powers (main tracks, segments) of close tracks
    doubles: tuple[tuple[int, int], ...] = ()  # pairs of close tracks, of which the second holds the first one's player
    late: tuple[tuple[int, int], ...] = ()  # close tracks whose sound reaches another so many samples later
    talkers: Places | None = None  # where they are for the `pair`, if they take turns

    @classmethod
    def as_it_is(cls, samples: Tensor, sample_rate: int, n_main: int) -> "Survey":
        """The survey of audio that has no faults, such as a training example. Its first channels are the main ones."""
        n_channels, n_samples = samples.shape
        return cls(
            recording=Recording.of(Waveform(samples, sample_rate)),
            channels=list(range(n_channels)),
            ref_mic=0,
            main=list(range(n_main)),
            n_samples=n_samples,
            offset=samples.new_zeros(n_channels, 1),
            level=float(samples.std(1).max()) + 1e-20,
            segments=list(range(-(-n_samples // (sample_rate // SEGMENTS_PER_SECOND)))),
        )

    def blocks(self, size: int) -> Iterator[Tensor]:
        """The channels without DC offset and at unit level, and below them a delayed copy of each `late` one."""
        if self.late:
            return reblock(with_delayed_copies(map(self._levelled, self.recording.blocks()), self.late), size)
        return map(self._levelled, reblock(self.recording.blocks(), size))

    @property
    def rows(self) -> list[int]:
        """For each row of the `blocks`, the position of its channel."""
        return [*range(len(self.channels)), *(track for track, _ in self.late)]

    def without_spikes(self, block: Tensor) -> Tensor:
        return block if self.ceilings is None else block.where(block.abs() <= self.ceilings[self.rows].to(block), 0)

    @property
    def segment(self) -> int:
        """The length of a segment in samples."""
        return self.recording.sample_rate // SEGMENTS_PER_SECOND

    def stretches(self, seconds: float, within: range | None = None) -> list[list[int]]:
        """The segments of `excerpt`, in runs."""
        segments = [
            index for index in self.segments if index not in self.damaged and (within is None or index in within)
        ]
        stretches = [segments]
        if len(segments) > seconds * SEGMENTS_PER_SECOND:
            count = max(2, int(seconds * SEGMENTS_PER_SECOND / STRETCH_SEGMENTS))
            length = max(2, min(STRETCH_SEGMENTS, int(seconds * SEGMENTS_PER_SECOND / count)))
            starts = coverage.starts_of_stretches(self._signatures, segments, count, length)
            stretches = [segments[start:stop][:length] for start, stop in pairwise([*starts, len(segments)])]
        return [run for stretch in stretches for run in self._unbroken(stretch)]

    def excerpt(self, seconds: float, within: range | None = None, channels: Sequence[int] = ()) -> Tensor:
        """Up to `seconds` of undamaged sound, without digital silences: all of it, or stretches that hold every source.

        Args:
            within: The segments to choose from. By default, all.
            channels: The positions of those that are wanted. By default, all.
        """
        stretches = self.stretches(seconds, within)
        blocks = dict(self._segments_of(stretches, channels))
        parts = [torch.cat([blocks[index] for index in stretch], -1) for stretch in stretches]
        return parts[0] if len(parts) == 1 else torch.cat([_faded(part, self.segment) for part in parts], -1)

    def excerpt_at(self, sample_rate: int, seconds: float) -> Tensor:
        """An excerpt of the main channels at another rate, on the host and with no gradient."""
        blocks = (block.detach().cpu() for _, block in self._segments_of(self.stretches(seconds), self.main))
        return torch.cat(list(resampled(blocks, len(self.main), self.recording.sample_rate, sample_rate)), -1).float()

    def without(self, tracks: Collection[int], notices: Iterable[str]) -> "Survey":
        """The survey in which these close tracks are left as they are, and clean no other."""
        kept = [n for n, track in enumerate(self.main) if track not in tracks]
        same_sound, doubles = (
            tuple(p for p in pairs if not set(p) & set(tracks)) for pairs in (self.same_sound, self.doubles)
        )
        return replace(
            self,
            main=[self.main[n] for n in kept],
            levels=None if self.levels is None else self.levels[kept],
            same_sound=same_sound,
            doubles=doubles,
            late=tuple(each for each in self.late if each[0] not in tracks),
            notices=(*self.notices, *notices),
        )

    def _segments_of(self, stretches: list[list[int]], channels: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
        wanted = {index for stretch in stretches for index in stretch}
        blocks = self.blocks(self.segment) if self.late else reblock(self.recording.blocks(), self.segment)
        for index, block in enumerate(islice(blocks, max(wanted) + 1)):
            if index in wanted:
                sound = self.without_spikes(block if self.late else self._levelled(block))
                yield index, sound[list(channels)] if channels else sound

    @cached_property
    def _signatures(self) -> Tensor:
        """Where the sound comes from over time. An array has to be read once more for that."""
        if self.levels is not None:
            return coverage.signatures_of_tracks(self.levels)
        blocks = (self.without_spikes(block)[list(self.pair)] for block in self.blocks(coverage.BLOCK * self.segment))
        return coverage.signatures_of_a_pair(blocks, self.recording.sample_rate)

    def _levelled(self, block: Tensor) -> Tensor:
        block = (block[self.channels] - self.offset.to(block)) / self.level
        return block if self.gains is None else block * self.gains.to(block)

    def _unbroken(self, segments: list[int]) -> list[list[int]]:
        """`segments`, cut wherever damage was left out."""
        cuts = [n + 1 for n, index in enumerate(segments[:-1]) if index + 1 in self.damaged]
        return [segments[start:stop] for start, stop in pairwise([0, *cuts, len(segments)])]


def survey(
    recording: Recording | Signal, layout: MicrophoneArray | CloseTracks, channels: Sequence[int] | None = None
) -> Survey:
    """Survey a recording's `channels`, by default all. The `layout` says how the microphones stand."""
    recording = Recording.of(recording)
    labels = list(range(recording.n_channels) if channels is None else channels)
    recording.check_limits(labels)
    layout.check(labels)
    recording = clocks.aligned(recording, labels, layout.is_session)
    stats = measure(recording, labels)
    spikes, ceilings = damage.find_spikes(stats)
    clipped = damage.find_clipping(stats, spikes)
    found = Findings(recording, labels, stats, Channels(stats, spikes.any(0), labels), spikes, ceilings, clipped)
    choice = layout.choose(found)

    kept, fitted = choice.kept, choice.fitted
    gains = torch.ones_like(stats.power[kept, :1]) if choice.gains is None else choice.gains
    power = (stats.power * ~spikes)[kept] * gains.square()
    segments = sounding(power[[kept.index(index) for index in fitted]].sum(0))
    seconds = min(stats.n_samples / recording.sample_rate, len(segments) / SEGMENTS_PER_SECOND)
    require(
        seconds >= MIN_SECONDS,
        f"Too short: {seconds:.2f} s of sound. Give {MIN_SECONDS:g} s or more, best 20 s.",
        UnusableSound,
    )

    offset, notices = damage.find_offset(stats, kept, spikes), [*recording.notices, *choice.notices]
    if offset.any() and not layout.is_session:
        notices.append("The recording has a DC offset, which is left out of the stems.")
    for index in fitted:
        notices += damage.notices(
            labels[index], clipped[index].sum() / stats.n_samples, spikes[index], choice.dead[index]
        )
    ruined = (spikes | choice.dead)[fitted].any(0) | in_segments(choice.gaps, found)
    highest = 1.001 * (ceilings[kept, None] + offset.abs()) * gains.abs() / choice.level
    surveyed = Survey(
        recording=recording,
        channels=[labels[index] for index in kept],
        ref_mic=kept.index(choice.main[0]),
        main=sorted(map(kept.index, choice.main)),
        n_samples=stats.n_samples,
        offset=offset,
        level=choice.level,
        segments=segments.tolist(),
        damaged=damage.worst_segments(segments, ruined, clipped[fitted].sum(0)),
        gaps=choice.gaps,
        gains=choice.gains,
        ceilings=highest if spikes[kept].any() else None,
        notices=tuple(notices),
        coherence=found.heard.coherence(*choice.main[:2]),
        same_sound=choice.same_sound,
        pair=tuple(map(kept.index, choice.main[:2])),
        doubles=choice.doubles,
        levels=power[fitted] if layout.is_session else None,
    )
    return _with_what_is_overheard(surveyed, layout) if isinstance(layout, CloseTracks) else surveyed


def _with_what_is_overheard(surveyed: Survey, layout: CloseTracks) -> Survey:
    """Finds the tracks that have no player of their own, and the paths that are late."""
    copies = [second for _, second in surveyed.doubles]
    main = [track for track in surveyed.main if track not in copies]
    tracks = replace(surveyed, main=main).excerpt_at(overhearing.RATE, overhearing.LISTENING_SECONDS)
    paths, players = overhearing.paths_of(tracks), [layout.family_of(track) for track in main]
    for first, second in surveyed.same_sound:  # A direct input explains its amplifier's microphone.
        players[main.index(second)] = players[main.index(first)]
    explained = overhearing.without_a_player(tracks, players, paths) if len(set(players)) > 1 else {}
    doubles = [
        (main[k], main[n]) for n, k in explained.items() if k is not None and layout.may_double(main[k], main[n])
    ]
    idle = {main[n] for n in explained} - {second for _, second in doubles}
    idle |= {second for first, second in surveyed.doubles if first in idle}
    late = paths.late([n for n in range(len(main)) if n not in explained], players)
    rate, labels = surveyed.recording.sample_rate, surveyed.channels
    return replace(
        surveyed, doubles=(*doubles, *surveyed.doubles), late=tuple((main[n], round(at * rate)) for n, at in late)
    ).without(idle, (f"Channel {labels[track]} {NO_PLAYER}" for track in sorted(idle)))


def _faded(block: Tensor, length: int) -> Tensor:
    """A cut would be a click that comes from no source's position."""
    position = torch.arange(block.shape[-1], dtype=block.dtype, device=block.device)
    return block * fade_in(torch.minimum(position, position.flip(0)), 0, length)
