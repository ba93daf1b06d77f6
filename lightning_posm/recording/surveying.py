"""Looking a recording over before it is separated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_posm.errors import require
from lightning_posm.recording import clocks, damage, limits
from lightning_posm.recording.channels import Channels, Faults
from lightning_posm.recording.protocol import Recording
from lightning_posm.recording.result import Survey
from lightning_posm.recording.statistics import Statistics, measure, sounding

DROPOUTS, DEATH = 0.05, 0.25  # shares of the time: a spare channel is left out from the first, any from the second


def survey(
    recording: Recording,
    n_sources: int,
    channels: Sequence[int] | None = None,
    ref_mic: int | None = None,
    fewest: int | None = None,
) -> Survey:
    """Refuse a recording that can't be separated, and find what to use of one that can.

    Args:
        fewest: Channels that the separator needs. By default, one for each source.
    """
    labels, fewest = list(range(recording.n_channels) if channels is None else channels), fewest or n_sources
    limits.check_header(recording, labels, ref_mic)
    limits.check_count(len(labels), n_sources, fewest, [])
    aligned = clocks.align(recording, labels)
    stats = measure(aligned.recording, labels)
    spikes, ceilings = damage.find_spikes(stats)
    clipped = damage.find_clipping(stats, spikes)
    absent = aligned.absent(labels, stats.power.shape[1])

    choice = _Choice(labels, None if ref_mic is None else labels.index(ref_mic), list(range(len(labels))))
    heard = Channels(stats, spikes.any(0), labels)
    choice.use_safety_copies(stats, clipped, ceilings)
    choice.leave_out_what_is_no_microphone(heard)
    if len(choice.kept) > 1:
        aligned.check_one_event([labels[index] for index in choice.kept])
    dead = choice.leave_out_poor_microphones(heard, absent, n_sources, fewest)
    limits.check_count(len(choice.kept), n_sources, fewest, choice.faults)
    choice.thin_out()

    kept, reference = choice.kept, choice.kept[0] if choice.reference is None else choice.reference
    gains = stats.power.new_tensor([[choice.gains.get(index, 1.0)] for index in kept])
    power = (stats.power * ~spikes)[kept] * gains.square()
    ticks = sounding(power.sum(0))
    limits.check_sound(stats.n_samples / recording.sample_rate, len(ticks))
    offset, level = damage.find_offset(stats, kept, spikes), float(power.mean(1).max().sqrt())

    notices = [*getattr(recording, "notices", ()), *aligned.notices, *choice.notices]
    notices += ["The recording has a DC offset, which is left out of the stems."] if offset.any() else []
    for index in kept:
        notices += damage.notices(labels[index], clipped[index].sum() / stats.n_samples, spikes[index], dead[index])
    highest = (ceilings[kept, None] + offset.abs()) * gains.abs() / level
    main = heard.most_distinct(kept, reference, n_sources)
    return Survey(
        aligned.recording,
        [labels[index] for index in kept],
        kept.index(reference),
        sorted(map(kept.index, main)),
        stats.n_samples,
        offset,
        level,
        ticks.tolist(),
        damage.worst_ticks(ticks, (spikes | dead | absent)[kept].any(0), clipped[kept].sum(0)),
        aligned.gaps([labels[index] for index in kept], stats.n_samples),
        gains if choice.gains else None,
        1.001 * highest if spikes[kept].any() else None,
        tuple(notices),
        heard.coherence(*main[:2]),
    )


@dataclass
class _Choice:
    """The channels that are still in, as positions among the chosen ones, and why the others aren't."""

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
        """Returns when each channel is dead, (channels, ticks)."""
        self._drop(heard.strangers(self.kept), spare_beyond=n_sources)
        if len(self.kept) != n_sources:  # with a channel for each source, it may be the bass's own
            self._drop(heard.bass_only(self.kept), spare_beyond=n_sources if len(self.kept) > n_sources else fewest)
        dead = torch.zeros_like(absent)
        for index in self.kept if len(self.kept) > 1 else ():
            dead[index] = heard.dead_ticks(index, self.kept) & ~absent[index]
        for index in sorted(self.kept, key=lambda index: -int((dead | absent)[index].sum())):
            share = float((dead | absent)[index].double().mean())
            fault = iter([(index, f"is dead or missing for {share:.0%} of the time")])
            if _has_died(dead[index], heard.power[index]):
                self._drop(fault)
            elif share >= DROPOUTS:
                self._drop(fault, spare_beyond=n_sources if share < DEATH else fewest)
        return dead

    def thin_out(self) -> None:
        if len(self.kept) > (most := limits.MAX_USED_CHANNELS):
            order = sorted(self.kept, key=lambda index: index != self.reference)
            chosen = {order[k * len(order) // most] for k in range(most)}
            self.kept = [index for index in self.kept if index in chosen]
            self.notices.append(f"Using {most} of the channels: {sorted(self.labels[index] for index in chosen)}.")

    def _drop(self, faults: Faults, spare_beyond: int = 0) -> None:
        """With `spare_beyond`, the channels aren't hopeless: so many stay, and so does the reference."""
        for index, words in list(faults):
            if spare_beyond and (len(self.kept) <= spare_beyond or index == self.reference):
                continue
            require(index != self.reference, f"The reference microphone {self.labels[index]} {words}. Choose another.")
            self.kept.remove(index)
            self.faults.append(f"channel {self.labels[index]} {words}")
            self.notices.append(f"Dropped a channel: {self.faults[-1]}.")


def _has_died(dead: Tensor, power: Tensor) -> bool:
    """Whether a channel is dead for long, and never comes back."""
    if dead.double().mean() < DEATH:
        return False
    last_heard = (power > 10 * power[dead].max()).nonzero()
    return not len(last_heard) or bool(dead[int(last_heard.max()) :].sum() >= DEATH * len(dead))
