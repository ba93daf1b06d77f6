import pytest

from lightning_posm import names
from lightning_posm.audio import naming
from lightning_posm.separator.roles import roles_of

KNOWN = ["vocals", "bass", "drums", "guitar", "piano", "other"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    {
        "vox": "vocals",
        "voice": "vocals",
        "lead vocal": "vocals",
        "kit": "drums",
        "bass drum": "drums",
        "bass guitar": "bass",
        "keys": "piano",
        "gtr": "guitar",
        "guitar-2": "guitar",
        "rest": "rest",
        "LeadVox": "vocals",
        "leadvox2": "vocals",
        "08_BassDI": "bass",
        "Drummer Vox": "vocals",
        "Gtr Vox Amp": "guitar",
        "03-Piano L-240506_2015": "piano",
        "ElecGtr1": "guitar",
        "OHL": "drums",
        "FloorTom": "drums",
        "Bass Clarinet": "other",
        "violin": "other",
        "Host": "vocals",
        "Audio 1": None,
        "harp": None,
        "vox and gtr": None,
    }.items(),
)
def test_common_words(typed, meant):
    assert names.instrument(typed, KNOWN) == meant


def test_a_models_own_names_come_first():
    assert [names.instrument(name, ["keys", "piano", "kick"]) for name in ("keys", "kick-2", "kit")] == [
        "keys",
        "kick",
        None,
    ]


def test_twins_get_numbers_that_no_other_stem_has():
    assert names.numbered(["guitar", "guitar", "guitar-2", "guitar"]) == ["guitar", "guitar-3", "guitar-2", "guitar-4"]


def test_track_names_become_players():
    tracks = ["Mix L", "Kick", "Snare", "Piano L", "Piano R", "Gtr 1", "Gtr 2"]
    assert names.of_tracks(tracks, KNOWN) == ["drums", "piano", "gtr 1", "gtr 2"]


@pytest.mark.parametrize(
    ("tracks", "players"),
    [
        (["Gtr Amp", "Gtr DI", "10_Gtr1", "11_Gtr2", "Gtr2DI"], [0, 0, 2, 3, 3]),
        (["03-Piano L-240506_2015", "04-Piano R-240506_2015", "08_BassDI", "09_BassAmp"], [0, 0, 2, 2]),
        (["Vocals", "Vocals_D", "Vocals -12dB", "Drummer Vox", "1 Vox", "2 Vox"], [0, 0, 0, 3, 4, 5]),
        (["Host", "Guest", "Guest 2", "Host safety"], [0, 1, 2, 0]),
        (["Kick In", "SnareTop", "Tom1", "Overheads", "Percussion", "Audio 1", "Audio 1"], [0, 0, 0, 0, 4, 5, 6]),
    ],
)
def test_tracks_of_one_player_are_told_by_their_names(tracks, players):
    found = [track.player for track in names.read_tracks(tracks, [*KNOWN, "speech"])]
    assert [found.index(player) for player in found] == players


def test_each_drum_of_a_split_kit_is_a_player():
    tracks = ["kick in", "kick out", "snare top", "snare btm", "tom 1", "tom 2", "oh l", "oh r", "vox", "room"]
    roles = roles_of(tracks, KNOWN, split_kit=True)
    assert [role.player for role in roles] == [0, 0, 2, 2, 4, 5, 6, 6, 8, 9]
    assert [role.drum for role in roles[::2]] == ["kick", "snare", "tom", "cymbals", None]
    assert (roles[-1].is_kept, roles[-1].is_used) == (True, False)
    kit_alone = roles_of([*tracks[:8], "room"], KNOWN)
    assert (kit_alone[:8], kit_alone[-1].is_kept, kit_alone[-1].is_used) == (roles[:8], True, True)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Aux", "Aux_"),
        ("con.1", "con_.1"),
        ("../a:b ", "_a_b"),
        ("กลองชุด", "กลองชุด"),
        ("\U00020000" * 60, "\U00020000" * 57),
    ],
)
def test_file_names_are_ones_that_any_system_can_hold(text, name):
    assert naming.as_file_name(text) == name


@pytest.mark.parametrize(
    ("tracks", "expected"),
    [
        (["Soprano", "Alto Sax", "Tenor", "Bass"], ["vocals", "winds", "vocals", "vocals"]),
        (["Vn 1", "Vc", "Ob", "Basses"], ["strings", "strings", "winds", "bass"]),
        (["Main L", "ORTF R", "Decca C", "Main Vox", "Piano AB"], ["room", "room", "room", "vocals", "piano"]),
        (["Click", "Backing Track", "Backing Vox"], ["reference", "reference", "vocals"]),
    ],
)
def test_the_words_of_choirs_orchestras_and_references(tracks, expected):
    read = names.read_tracks(tracks, ["vocals", "bass", "piano", "strings", "winds"])
    assert [
        "room" if each.is_room else "reference" if each.is_reference else each.instrument for each in read
    ] == expected


def test_a_microphones_model_makes_no_second_player():
    read = names.read_tracks(["Gtr SM57", "Gtr MD421", "Gtr 2 e906", "Guest", "Guest"], ["guitar", "speech"])
    assert [[each.player for each in read].index(track.player) for track in read] == [0, 0, 2, 3, 4]
