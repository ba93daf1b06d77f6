import pytest

from lightning_posm import names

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
