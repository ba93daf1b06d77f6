"""The survey of close microphones, where every track is wanted back, each at its own level."""

from collections.abc import Sequence

import torch

from lightning_posm.errors import require
from lightning_posm.recording import clocks, damage, limits
from lightning_posm.recording.channels import Channels
from lightning_posm.recording.protocol import Recording
from lightning_posm.recording.result import Survey
from lightning_posm.recording.statistics import measure, sounding

SILENT_TRACK = 1e-10  # of the loudest track's power


def survey_tracks(recording: Recording, players: Sequence[int]) -> Survey:
    """All channels, of which the `main` ones can be cleaned. Tracks with one number in `players` share a player."""
    labels = list(range(recording.n_channels))
    require(
        len(labels) == len(players),
        f"There are {len(players)} names, but {len(labels)} track(s). Give one name for each track, in order.",
    )
    limits.check_header(recording, labels, None)
    aligned = clocks.Aligned(recording) if _from_one_recorder(recording) else clocks.align(recording, labels)
    stats = measure(aligned.recording, labels)
    spikes, ceilings = damage.find_spikes(stats)
    clipped, power = damage.find_clipping(stats, spikes), stats.power * ~spikes

    faults = _no_microphones(Channels(stats, spikes.any(0), labels), players)
    main = [index for index in labels if index not in faults]
    why = "".join(f", as channel {index} {words}" for index, words in list(faults.items())[:1])
    require(len({players[index] for index in main}) > 1, f"Only one player has a track{why}. Bleed needs two or more.")
    gains = torch.ones_like(power[:, :1])
    gains[main] = power[main].mean(1, keepdim=True).rsqrt()
    ticks, offset = sounding((power * gains.square())[main].sum(0)), damage.find_offset(stats, labels, spikes)
    limits.check_sound(stats.n_samples / recording.sample_rate, len(ticks))

    notices = [*getattr(recording, "notices", ()), *aligned.notices, *aligned.unplaced()]
    notices += [f"Channel {index} {words}: it is left as it is." for index, words in faults.items()]
    for index in main:
        notices += damage.notices(index, clipped[index].sum() / stats.n_samples, spikes[index])
    ruined = (spikes | aligned.absent(labels, power.shape[1]))[main].any(0)
    return Survey(
        aligned.recording,
        labels,
        main[0],
        main,
        stats.n_samples,
        offset,
        1.0,
        ticks.tolist(),
        damage.worst_ticks(ticks, ruined, clipped[main].sum(0)),
        gains=gains,
        ceilings=1.001 * (ceilings[:, None] + offset.abs()) * gains if spikes.any() else None,
        notices=tuple(notices),
    )


def _from_one_recorder(recording: Recording) -> bool:
    """Files of one rate and length are. Tracks with little bleed have too little in common to be timed by."""
    devices = getattr(recording, "devices", [recording])
    return len({(each.sample_rate, each.n_samples) for each in devices}) == 1


def _no_microphones(heard: Channels, players: Sequence[int]) -> dict[int, str]:
    """The tracks that would cancel another player's whole sound, or have none, with the words for each."""
    level = heard.power.mean(1)
    faults = {index: "is silent" for index in range(len(players)) if level[index] < SILENT_TRACK * level.max()}
    distinct = [index for index in range(len(players)) if index not in faults]
    for index, words in list(heard.copies(distinct)):
        distinct.remove(index)
        own = [each for each in distinct if players[each] == players[index]]
        faults |= {} if any(each == index for each, _ in heard.copies([*own, index])) else {index: words}
    return faults | dict(heard.mixes(distinct, None))
