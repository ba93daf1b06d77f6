"""Which track or source a name picks, and names as text."""

import pytest
import torch
from support import cli, few_iterations, in_a_room, on_stage, read, refusal

from lightning_posm import audio


def session(folder, names):
    tracks = on_stage(seconds=2)[0]
    folder.mkdir()
    for n, name in enumerate(names):
        audio.write_wav(folder / f"{name}.wav", tracks[min(n, 2)].roll(300 * max(0, n - 2)), 8000)
    return folder


@pytest.mark.parametrize("pattern", ["Direct Hit_{}", "Room To Move - {}", "{} (Voices)", "03 Ride On {}"])
@few_iterations()
def test_a_title_in_every_files_name_sets_no_role(tmp_path, pattern):
    names = [pattern.format(name) for name in ("Vox", "Bass", "Kit")]
    printed = cli("debleed", session(tmp_path / "in", names), "--out", tmp_path / "out")
    roles = zip(names, ("vocals", "bass", "drums"), strict=True)
    assert all(f"{name}: {role}, player" in printed for name, role in roles)
    assert "left as it is" not in printed


@few_iterations()
def test_keep_drums_keeps_every_track_of_the_kit(tmp_path):
    folder = session(tmp_path / "in", ("Vox", "Bass", "Drums OH", "Kick"))
    cli("debleed", folder, "--keep=drums", "--out", tmp_path / "out")
    kept = {path.stem for path in folder.iterdir() if torch.equal(read(path), read(tmp_path / "out" / path.name))}
    assert kept - {"Bass"} == {"Drums OH", "Kick"}


@few_iterations()
def test_minus_takes_the_member_of_a_family_that_is_named(tmp_path):
    audio.write_wav(take := tmp_path / "take.wav", in_a_room(seconds=2).sum(0), 8000)
    command = ["separate", take, "--sources=trumpet,saxophone", "--out", tmp_path]
    assert "may mean several" in refusal(*command, "--minus=winds")
    assert "none of the sources" in refusal(*command, "--minus=flute")
    cli(*command, "--minus=sax")
    assert {path.name for path in tmp_path.glob("take/*")} == {"saxophone.wav", "minus-saxophone.wav"}


@few_iterations()
def test_a_files_name_gives_the_terminal_no_order(tmp_path):
    (tmp_path / "bad\x1b[2J.wav").write_text("no audio")
    assert "bad\\x1b[2J.wav" in refusal("separate", tmp_path, "--sources=vocals,drums", "--out", tmp_path / "out")
    folder = session(tmp_path / "in", ("Vox\x9b2J", "Bass"))
    assert "\x9b" not in cli("debleed", folder, "--out", tmp_path / "out")
