"""What each track of a multitrack take is on, and so how it is cleaned."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from lightning_posm import names
from lightning_posm.errors import require


@dataclass(frozen=True)
class Role:
    instrument: str | None  # whose network models the track, or None for NMF
    player: int  # tracks with the same number aren't cleaned of each other
    drum: str | None = None  # in a split kit, one of `names.DRUMS`
    is_kept: bool = False  # it comes back unchanged
    is_used: bool = True  # it helps to clean the others


def roles_of(tracks: Sequence[str | None], known: Collection[str], split_kit: bool = False) -> list[Role]:
    """By the tracks' names. A kit is split on request, or if there is nobody else.

    A direct input and a room microphone are kept. A room microphone hears everybody, and would cancel them, so it is
    used only beside a kit alone. A direct input is used unless its player has a microphone too.
    """
    read = names.read_tracks(tracks, known)
    kit = [n for n, track in enumerate(read) if track.player == ("drums",) and not track.is_room]
    drums = {n: names.which_drum(tracks[n] or "") for n in kit}
    is_kit_alone = all(n in kit or track.is_room for n, track in enumerate(read))
    require(
        not split_kit or set(drums.values()) - {(names.CYMBALS,)},
        "No track is on one drum, so there is no kit to split. Name them kick, snare, tom, hihat and overhead.",
    )
    if not (split_kit or (is_kit_alone and len(set(drums.values())) > 1)):
        drums = {}
    if drums and is_kit_alone:
        drums |= {n: (names.CYMBALS,) for n, track in enumerate(read) if track.is_room}
    keys = [drums.get(n) or ((n,) if track.is_room else track.player) for n, track in enumerate(read)]
    with_microphones = {key for key, track in zip(keys, read, strict=True) if not track.is_direct}
    return [
        Role(
            instrument=None if n in drums or track.is_room else track.instrument,
            player=keys.index(keys[n]),
            drum=drums[n][0] if n in drums else None,
            is_kept=track.is_direct or track.is_room,
            is_used=n in drums or not (track.is_room or (track.is_direct and keys[n] in with_microphones)),
        )
        for n, track in enumerate(read)
    ]
