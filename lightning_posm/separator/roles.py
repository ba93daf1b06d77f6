"""What each track of a multitrack take is on, and so how it is cleaned."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from lightning_posm import names
from lightning_posm.errors import require


@dataclass(frozen=True)
class Role:
    instrument: str | None  # whose network models the track, or None for NMF
    player: int  # tracks with the same number aren't cleaned of each other
    drum: str | None = None  # in a split kit, one of `names.DRUMS`
    is_kept: bool = False  # it comes back unchanged
    is_used: bool = True  # it helps to clean the others
    is_second: bool = False  # it is cleaned, but an earlier track with the same sound helps the others in its place

    @property
    def source(self) -> str | None:
        """The name that the full-band network is given."""
        return self.drum or self.instrument

    @property
    def keeps_the_kit(self) -> bool:
        """Whether it keeps the other drums of a split kit, as overheads do."""
        return self.drum == names.CYMBALS


def roles_of(tracks: Sequence[str | None], known: Collection[str], split_kit: bool = False) -> list[Role]:
    """The role that each track's name gives it. A kit is split on request, or if there is nobody else.

    A direct input, a click and a room microphone are kept. A room microphone hears everybody, and would cancel them,
    so it is used only beside a kit alone. A direct input is used unless its player has a microphone too.
    """
    read = names.read_tracks(tracks, known)
    kit = [n for n, track in enumerate(read) if track.player == ("drums",) and not track.is_room]
    drums = {n: names.which_drum(tracks[n] or "") for n in kit}
    is_kit_alone = all(n in kit or not track.has_a_player for n, track in enumerate(read))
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
            is_kept=track.is_direct or not track.has_a_player,
            is_used=n in drums or not (track.is_room or (track.is_direct and keys[n] in with_microphones)),
        )
        for n, track in enumerate(read)
    ]


def with_second_tracks(roles: Sequence[Role], pairs: Iterable[tuple[int, int]]) -> list[Role]:
    """Make one player of each pair of tracks whose sound shows that, such as an amplifier and its direct input.

    Their difference is nearly pure bleed, with which a filter could cancel the other players. So the second of them
    helps to clean no track. Two players are always left.
    """
    roles = list(roles)
    for first, second in pairs:
        merged = replace(roles[second], player=roles[first].player, is_second=True)
        if len({role.player for role in (*roles[:second], merged, *roles[second + 1 :]) if not role.is_second}) > 1:
            roles[second] = merged
    return roles
