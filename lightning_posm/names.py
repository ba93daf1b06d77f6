"""The names of sources and tracks: as people write them, and as a model knows them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from operator import and_

from lightning_posm.errors import require

REST = "rest"  # whatever else is there
VOCALS, SPEECH = "vocals", "speech"
OTHER = "other"  # the band without vocals, bass, drums and any of `PART_OF_OTHER` that is named
PART_OF_OTHER = ("guitar", "piano", "strings", "winds")
CYMBALS = "cymbals"  # what is left in the overheads once the drums with their own microphones are taken out
DRUMS = ("kick", "snare", "hihat", "tom", CYMBALS)  # what a kit is split into
STAND_INS = {SPEECH: VOCALS, "strings": OTHER, "winds": OTHER}  # in a model that lacks these
LONGEST = 100  # characters


def _by_word(table: dict[str, str]) -> dict[str, str]:
    return {word: name for name, words in table.items() for word in (name, *words.split())}


_DRUM_WORDS = _by_word(
    {
        "kick": "kik kck bd bassdrum kickdrum subkick",
        "snare": "snr sn sd",
        "hihat": "hat hats hh hihats",
        "tom": "toms rack floor racktom floortom",
        CYMBALS: "cymbal overhead overheads oh ohs ovh ride crash",
    }
)
_PERCUSSION = "percussion perc conga congas bongo bongos cajon djembe tambourine tamb shaker timpani timp"
# Words for one member of a family that the model knows by a single name.
_MEMBERS = {
    "strings": _by_word(
        {"violin": "violins vln vn fiddle", "viola": "violas vla", "cello": "cellos celli violoncello vc vlc"}
    ),
    "winds": _by_word(
        {"saxophone": "sax saxes", "trumpet": "trumpets tpt", "trombone": "tbn", "horn": "horns hn"}
        | {"flute": "flutes fl", "clarinet": "clarinets clar", "oboe": "oboes ob", "bassoon": "bassoons bsn"}
        | dict.fromkeys("piccolo cornet flugelhorn tuba".split(), "")
    ),
    "piano": _by_word({"rhodes": "", "wurlitzer": "wurli", "harpsichord": "cembalo", "celesta": "celeste"}),
    "drums": _DRUM_WORDS | {word: word.removesuffix("s") for word in _PERCUSSION.split()[2:]},
    OTHER: _by_word({"synth": "synths pad", "organ": "hammond"}),
}
ALIASES = _by_word(
    {
        VOCALS: "vocal vox voc vocs voice voices singer singing choir bv bvs bgv bgvs lv chorus chor cantor",
        "bass": "bassguitar contrabass doublebass bs basses cb",
        "drums": "drum drm drms kit drumkit drumset percussion perc",
        "guitar": "guitars gtr gtrs guit gt git gitarre egtr agtr",
        "piano": "keys key keyboard keyboards pno pianos",
        "strings": "string",
        "winds": "wind woodwind woodwinds brass",
        SPEECH: "talker talkers speaker host cohost guest guests narrator interviewer interviewee presenter moderator "
        "dialogue dialog",
        OTHER: "",
    }
) | {word: family for family, members in _MEMBERS.items() for word in members}
# Words of a track's name that say how a player was recorded, and not who.
_DIRECT = {"di", "direct"}
_ROOM = set("room rooms ambience ambient amb audience crowd mix master talkback timecode ltc hall".split())
_MAIN_PAIR = set(
    "main mains pair ortf xy ab nos blumlein decca tree outrigger outriggers flank flanks surround".split()
)
_REFERENCE = {"click", "metronome", "playback", "backingtrack"}
_VOICE_TYPES = set(
    "soprano sopranos sop mezzo alto altos tenor tenors baritone countertenor".split()
)  # or a saxophone's
_MICROPHONE_MODEL = (
    r"(?i)(?<![a-z0-9])((sm|md|re|km|tlm|nt|at|akg|beta ?|mkh|dpa)-?\d{1,4}|[cdemru]-?\d{2,3}|d6|i5)[a-z]?(?![a-z0-9])"
)
FIRST_NAMES = {"tom", "kit", "viola", "rhodes"}  # People are called by these too.
_AMPLIFIER = {"amp", "cab"}
_SIDES = set("l r c left right centre center".split())
_POSITIONS = _SIDES | set("spot mic mics close far in out top bottom btm bot hi lo high low stereo mono".split())
_SAFETY = {"d", "safe", "safety", "dual", "backup", "db"}
_ROLES = set(
    "lead backing back elec electric ac acoustic rhythm solo main male female drummer guitarist bassist".split()
)
_MEMBER_NAMES = {member for members in _MEMBERS.values() for member in members.values()}
_VOCABULARY = {*ALIASES, *_DIRECT, *_ROOM, *_REFERENCE, *_AMPLIFIER, *_POSITIONS, *_ROLES}


@dataclass(frozen=True)
class Track:
    """What a track's name says."""

    instrument: str | None = None  # one of the model's names, or `rest`
    player: tuple[object, ...] = ()  # what the tracks of one player have in common
    drum: str | None = None  # one of `DRUMS`, if the name says which
    is_direct: bool = False  # a direct input
    is_room: bool = False  # a room microphone, a main pair or a mix: it hears everybody
    is_reference: bool = False  # a click or a backing track, which the players hear

    @property
    def has_a_player(self) -> bool:
        return not (self.is_room or self.is_reference)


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
    """The `clean` names, checked to be distinct."""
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


@lru_cache(4096)
def kind(name: str) -> str:
    """The name without the number of a second player: speech-2 is speech."""
    return re.sub(r"(?<=.)-\d+$", "", name)


def instrument(name: str, known: Collection[str]) -> str | None:
    """Which of a model's `known` names, or `rest`, a name means: as in vox, guitar-2, LeadVox or "Drummer Vox"."""
    known = {*known, REST}
    for whole in (name.lower(), re.sub(r"[ _-]*\d+$", "", name.lower())):
        if whole in known:
            return whole
    words = words_of(name)
    found = {word if word in known else ALIASES.get(word, word) for word in words} & {*known, *ALIASES.values()}
    if not found and _VOICE_TYPES & set(words):
        found = {VOCALS}
    if "bass" in found:  # a bass drum is a drum and a bass clarinet a clarinet, but a bass guitar is a bass
        found -= {"bass"} if found & {"drums", "winds"} else {"guitar", "strings", OTHER}
    if VOCALS in found and len(found) > 1 and "and" not in words:  # a guitarist's voice, or a guitar's Vox amplifier
        found = found - {VOCALS} if _AMPLIFIER & set(words) else {VOCALS}
    found = {each if each in known else STAND_INS.get(each, each) for each in found} & known
    return found.pop() if len(found) == 1 else None


def alike(first: str, second: str) -> bool:
    """Whether two instruments may be taken for each other, as a guitar and a piano, or speech and vocals."""
    pair = {first, second}
    return len(pair) == 1 or pair == {SPEECH, VOCALS} or pair <= {OTHER, *PART_OF_OTHER}


def words_of(name: str) -> list[str]:
    """The words and numbers of a name in lower case, also where they are written together: 08_BassDI, or leadvox."""
    name = re.sub(r"(?<![a-zA-Z])dB", "db", name[: 3 * LONGEST])
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return [word for part in re.findall(r"[^\W\d_]+|\d+", spaced.lower()) for word in _split(part) or [part]]


def meant_by(name: str, candidates: Sequence[str]) -> list[int]:
    """The positions of the candidates that `name` may mean: sax is a saxophone or any winds, but no trumpet.

    Those that have all of its words, in any spelling, come before those that only belong to its family.
    """
    wanted, families = _meaning(name), ALIASES.values()
    by_words = [n for n, each in enumerate(candidates) if wanted and wanted <= _meaning(each)]
    family, member = instrument(name, families), wanted & _MEMBER_NAMES
    if family is None or not wanted <= {*families, *_MEMBER_NAMES}:  # it says more than that, as guitar-2 does
        return by_words
    of_the_family = [n for n, each in enumerate(candidates) if instrument(each, families) == family]
    if not member:
        return of_the_family
    return by_words or [n for n in of_the_family if not _meaning(candidates[n]) & _MEMBER_NAMES]


def _meaning(name: str) -> set[str]:
    """A name's words, with each word for an instrument in one spelling."""
    return {_MEMBERS.get(ALIASES.get(word, ""), {}).get(word) or ALIASES.get(word, word) for word in words_of(name)}


def without_title(tracks: Sequence[str]) -> list[str]:
    """The words of each name, without those that all have, such as a song's title. They tell no track from another.

    They stay if they are all that says what plays, as in Vox 1 and Vox 2.
    """
    words = [words_of(re.sub(_MICROPHONE_MODEL, " ", track)) for track in tracks]
    named = [Counter(each) for each in words if each]
    shared = reduce(and_, named) if len(named) > 1 else Counter()
    shared = Counter({word: count for word, count in shared.items() if not word.isdecimal()})
    remainders = []
    for each in words:
        remainders.append(list(each))
        for word in shared.elements():
            if word in remainders[-1]:
                remainders[-1].remove(word)
    is_title = any(word in ALIASES for each in remainders for word in each) or not set(shared) <= _VOCABULARY
    is_title &= not set(shared) <= {"bass", "di", *_AMPLIFIER, *_POSITIONS}  # as in Bass Drum and Bass Guitar
    return [" ".join(each)[:LONGEST].strip() for each in (remainders if is_title else words)]


def of_track(track: str) -> str:
    """A recorder's name for a track, or a file's, as a cleaned name. It is empty if it has no letter or digit."""
    return " ".join(re.findall(r"\w[\w-]*", track.lower()))[:LONGEST].strip()


def read_tracks(tracks: Sequence[str | None], known: Collection[str]) -> list[Track]:
    """What each name says. Kick and Snare are one player, and so are Piano L and Piano R, or Gtr Amp and Gtr DI.

    Guitar 1 and Guitar 2 are two players, and so are 1 Vox and 2 Vox. So is each `rest`, each track with no name, and
    each of two talkers with one name.
    """
    words = [words_of(re.sub(_MICROPHONE_MODEL, " ", track or "")) for track in tracks]
    unnumbered = [each[1:] if len(each) > 1 and each[0].isdecimal() else each for each in words]
    found = []
    is_a_choir = sum(bool(_VOICE_TYPES & set(each)) and not set(each) & set(ALIASES) for each in words) > 1
    for n, track in enumerate(tracks):
        read = _read_track(track or "", unnumbered[n], known)
        has_namesake = any(
            own == unnumbered[n] and other != words[n] for own, other in zip(unnumbered, words, strict=True)
        )
        is_a_talker = instrument(track or "", [SPEECH]) == SPEECH
        if read.instrument in (None, REST) or (is_a_talker and words.count(words[n]) > 1):
            read = replace(read, player=(n,))
        elif read.instrument == "bass" and is_a_choir and set(unnumbered[n]) <= {"bass", "basses", *_POSITIONS}:
            read = replace(read, instrument=instrument(VOCALS, known), player=(VOCALS, "bass"))
        elif has_namesake and read.instrument not in ("drums", "bass"):
            read = replace(read, player=(*read.player, words[n][0]))
        found.append(read)
    return found


def of_tracks(tracks: Sequence[str], known: Collection[str]) -> list[str]:
    """The players that a recorder's track names speak of. Tracks such as Mix L or Room speak of none."""
    players: dict[tuple[object, ...], str] = {}
    tracks = [
        own if words_of(own) == bare.split() else bare for own, bare in zip(tracks, without_title(tracks), strict=True)
    ]
    for name, track in zip(tracks, read_tracks(tracks, known), strict=True):
        if track.instrument and not track.is_room:
            is_understood = instrument(of_track(name), known) == track.instrument
            players[track.player] = (
                of_track(name) if is_understood and track.player not in players else track.instrument
            )
    return list(players.values())


def which_drum(track: str) -> tuple[str, ...]:
    """What the microphones of one drum share. Snare Top and Snare Bottom are on one, and Tom 1 and Tom 2 on two."""
    words = words_of(re.sub(_MICROPHONE_MODEL, " ", track))
    words = words[1:] if len(words) > 1 and words[0].isdecimal() else words
    drum = _drum_of(words) or CYMBALS
    return (
        (drum, *(word for word in words if word not in ("top", "bottom", "btm", "bot"))) if drum == "tom" else (drum,)
    )


def _read_track(name: str, words: list[str], known: Collection[str]) -> Track:
    found = instrument(name, known) if name else None
    is_room = (
        bool(_ROOM & set(words))
        and name.lower() not in known
        and (found is None or not {"mix", "master", "hall"} & set(words))
    )
    is_room |= found is None and bool(_MAIN_PAIR & set(words))
    if found is None and (_REFERENCE & set(words) or {"backing", "track"} <= set(words)):
        return Track(is_reference=True)
    who = [word for word in words if word not in {*_DIRECT, *_AMPLIFIER, *_POSITIONS, *_SAFETY}]
    if "db" in words[1:] and words[words.index("db", 1) - 1].isdecimal():  # as in Vocals -12dB
        who.remove(words[words.index("db", 1) - 1])
    who = [word for word in who if not (word.isdecimal() and len(word) > 3)]  # such as a date and a time
    if found in ("drums", "bass"):
        is_another = set(_PERCUSSION.split()) & set(words) or re.search(
            r"(drums|kit|bass)[ _-]*[2-9]($|\D)", name.lower()
        )
        who = who if is_another else []
    drum = _drum_of(words) if found == "drums" and not who else None
    return Track(found, (found, *who), drum, bool(_DIRECT & set(words)), is_room)


def _drum_of(words: Sequence[str]) -> str | None:
    if "bass" in words and ("drum" in words or "drums" in words):
        return "kick"
    return next((_DRUM_WORDS[word] for word in words if word in _DRUM_WORDS), None)


@cache
def _split(word: str) -> tuple[str, ...] | None:
    """`word` as words of the vocabulary, with a single letter only at its end, as in ohl."""
    if word in _VOCABULARY:
        return (word,)
    for length in range(min(len(word) - 1, 12), 1, -1):
        if (
            word[:length] in _VOCABULARY
            and (length > 2 or word[:2] in ("oh", "ac", "hi"))
            and (rest := _split(word[length:]))
        ):
            return (word[:length], *rest)
    return None
