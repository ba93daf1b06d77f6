"""The names of sources: as people type them, and as a model knows them."""

import re
from collections.abc import Collection, Sequence

from lightning_posm.errors import require

REST = "rest"  # whatever else is there
OTHER = "other"  # the band without vocals, bass, drums and any guitar or piano that is named
PART_OF_OTHER = ("guitar", "piano")  # unless they are named
LONGEST = 100  # characters

_WORDS = {
    "vocals": "vocal vox voc voice voices singer singing choir bv bvs bgv",
    "bass": "bassguitar contrabass doublebass",
    "drums": "drum kit drumkit drumset kick snare tom toms hat hihat overhead overheads oh percussion perc",
    "guitar": "guitars gtr gtrs guit gt",
    "piano": "keys keyboard keyboards pno pianos",
}
ALIASES = {word: name for name, words in _WORDS.items() for word in words.split()}


def clean(names: Sequence[str]) -> list[str]:
    """The names in lower case, checked to be fit to name a file."""
    require(not isinstance(names, str), f"Give the sources as a list, such as ['vocals', 'bass'], not {names!r}.")
    for name in names:
        require(
            isinstance(name, str) and len(name) <= LONGEST and re.fullmatch(r"\w[\w -]*", name.strip()),
            f"{name!r:.110} is no source name. Use letters, digits, - and _.",
        )
    return [name.strip().lower() for name in names]


def source_names(names: Sequence[str]) -> list[str]:
    """As `clean`, and checked to be distinct."""
    cleaned = clean(names)
    for name in cleaned:
        require(cleaned.count(name) == 1, f"The source {name!r} is named twice. Name each once.")
    return cleaned


def numbered(names: Sequence[str]) -> list[str]:
    """Distinct names for the stems: guitar, guitar becomes guitar, guitar-2."""
    distinct: list[str] = []
    for name in names:
        free = (each for n in range(2, 2 * len(names) + 2) if (each := f"{name}-{n}") not in (*names, *distinct))
        distinct.append(next(free) if name in distinct else name)
    return distinct


def instrument(name: str, known: Collection[str]) -> str | None:
    """Which of a model's `known` names, or `rest`, a cleaned name means: as in vox, guitar-2 or "lead vocal"."""
    known = {*known, REST}
    if name in known:
        return name
    if (unnumbered := re.sub(r"[ _-]*\d+$", "", name)) in known:
        return unnumbered
    words = re.findall(r"[^\W\d_]+", name)
    found = {word if word in known else ALIASES.get(word, word) for word in words}
    if "bass" in found:  # a bass drum is a drum, and a bass guitar a bass
        found -= {"bass"} if "drums" in found else {"guitar"}
    found &= known
    return found.pop() if len(found) == 1 else None


def of_track(track: str) -> str:
    """A recorder's name for a track, or a file's, as a cleaned name. It is empty if it has no letter or digit."""
    return " ".join(re.findall(r"\w[\w-]*", track.lower()))[:LONGEST].strip()


def player(name: str, found: str) -> tuple[str, str]:
    """What the tracks of one player have in common, for a cleaned name and the instrument `found` in it.

    Kick and Snare are one player, and so are Piano L and Piano R, but Guitar 1 and Guitar 2 are two.
    """
    is_another = re.search(r"perc|(drums|kit|bass)[ _-]*[2-9]$", name)
    return found, "" if found in ("drums", "bass") and not is_another else re.sub(r"[ _-](l|r|left|right)$", "", name)


def of_tracks(tracks: Sequence[str], known: Collection[str]) -> list[str]:
    """The players that a recorder's track names speak of. Tracks such as Mix L or Room speak of none."""
    players: dict[tuple[str, str], str] = {}
    for name in map(of_track, tracks):
        if found := instrument(name, known):
            players[player(name, found)] = found if player(name, found) in players else name
    return list(players.values())
