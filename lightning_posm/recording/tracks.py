"""The survey of close microphones, where every track is wanted back, each at its own level."""

from collections.abc import Collection, Sequence

import torch

from lightning_posm.errors import require
from lightning_posm.recording import damage, limits, sessions
from lightning_posm.recording.channels import Channels
from lightning_posm.recording.protocol import Recording, Waveform
from lightning_posm.recording.result import Survey
from lightning_posm.recording.statistics import measure, sounding

SILENT_TRACK = 1e-10  # of the loudest track's power


def survey_tracks(
    recording: Recording, players: Sequence[int], channels: Sequence[int] | None = None, unused: Collection[int] = ()
) -> Survey:
    """All `channels`, of which the `main` ones can be cleaned.

    Args:
        players: A number for each of them. Tracks with the same one share a player.
        unused: Positions among them of tracks that aren't to be `main`.
    """
    labels = list(range(recording.n_channels) if channels is None else channels)
    require(
        len(labels) == len(players),
        f"There are {len(players)} names, but {len(labels)} track(s). Give one name for each track, in order.",
    )
    limits.check_header(recording, labels, None)
    session = sessions.place(recording)
    stats = measure(session, labels)
    everyone = list(range(len(labels)))
    spikes, ceilings = damage.find_spikes(stats)
    clipped, power = damage.find_clipping(stats, spikes), stats.power * ~spikes

    heard = Channels(stats, spikes.any(0), labels)
    faults = _no_microphones(heard, players, unused)
    main = [index for index in everyone if index not in faults and index not in unused]
    why = "".join(f", as channel {labels[index]} {words}" for index, words in list(faults.items())[:1])
    require(len({players[index] for index in main}) > 1, f"Only one player has a track{why}. Bleed needs two or more.")
    gains = torch.ones_like(power[:, :1])
    gains[main] = power[main].mean(1, keepdim=True).rsqrt()
    ticks, offset = sounding((power * gains.square())[main].sum(0)), damage.find_offset(stats, everyone, spikes)
    limits.check_sound(stats.n_samples / session.sample_rate, len(ticks))

    notices = session.notices + [
        f"Channel {labels[index]} {words}: it is left as it is." for index, words in faults.items()
    ]
    for index in main:
        notices += damage.notices(labels[index], clipped[index].sum() / stats.n_samples, spikes[index])
    absent = session.absent(session.sample_rate // limits.TICKS_PER_SECOND, power.shape[1])[labels]
    ruined = (spikes | absent & (absent.double().mean(1, keepdim=True) < 0.5))[main].any(0)
    return Survey(
        recording if isinstance(recording, Waveform) else session,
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
        twins=tuple(heard.twins(main)),
    )


def _no_microphones(heard: Channels, players: Sequence[int], unused: Collection[int]) -> dict[int, str]:
    """The tracks that would cancel another player's whole sound, or have none, with the words for each."""
    level = heard.power.mean(1)
    faults = {index: "is silent" for index in range(len(players)) if level[index] < SILENT_TRACK * level.max()}
    distinct = [index for index in range(len(players)) if index not in faults and index not in unused]
    for index, words in list(heard.copies(distinct)):
        distinct.remove(index)
        own = [each for each in distinct if players[each] == players[index]]
        faults |= {} if any(each == index for each, _ in heard.copies([*own, index])) else {index: words}
    return faults | dict(heard.mixes(distinct, None))
