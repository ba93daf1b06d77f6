"""`separate` with no names, and practice tracks."""

import pytest
import torch
from support import cli, read, refusal, relative_error, snr

from lightning_posm import Separator, audio
from lightning_posm.bss import STFT
from lightning_posm.separator.detection import ONE_PLACE
from lightning_posm.separator.movement import direction_likeness

RATE = 8000


@pytest.mark.parametrize("sources", [("vocals", "drums"), ("vocals", "bass", "drums")])
def test_it_finds_what_plays_says_so_and_writes_only_that(play, tmp_path, sources):
    images = play(sources, 16, RATE)[:, :2]
    audio.write_wav(tmp_path / "take.wav", images.sum(0), RATE)
    assert f"Found {', '.join(sources)}." in cli("separate", tmp_path / "take.wav", "--out", tmp_path)
    assert {path.stem for path in (tmp_path / "take").iterdir()} == set(sources)
    assert snr(torch.cat([read(tmp_path / f"take/{name}.wav") for name in sources]), images[:, 0]) > 8


def test_in_python_the_names_are_left_in_sources(play):
    mixture, separator = play(("bass", "drums"), 16, RATE)[:, :2].sum(0), Separator.pretrained()
    stems = separator(mixture, RATE)
    assert separator.sources == ["bass", "drums"]
    assert relative_error(stems, Separator.pretrained(["bass", "drums"])(mixture, RATE)) < 1e-4
    assert separator.quality(stems, RATE).min() > 3


def test_two_parts_of_one_player_share_a_direction_and_two_players_do_not(play):
    stft, images = STFT(), play(("vocals", "drums"), 8, RATE)[:, :2]
    vocals, drums = stft(images[:, 0])
    is_early = torch.arange(vocals.shape[-1]) < vocals.shape[-1] // 2
    likeness = direction_likeness(stft(images.sum(0)), torch.stack([drums * is_early, drums * ~is_early, vocals]))
    assert likeness[0, 1] > ONE_PLACE
    assert likeness[2, :2].max() < 0


def test_minus_gives_a_player_and_the_rest_with_all_channels(play, tmp_path):
    images = play(("vocals", "drums"), 8, RATE)
    audio.write_wav(tmp_path / "take.wav", images.sum(0), RATE)
    command = ["separate", tmp_path / "take.wav", "--sources=vox,drums", "--out", tmp_path]
    cli(*command, "--minus=vocals")
    assert {path.stem for path in (tmp_path / "take").iterdir()} == {"vox", "minus-vox"}
    player, rest = read(tmp_path / "take/vox.wav"), read(tmp_path / "take/minus-vox.wav")
    assert relative_error(player + rest, images.sum(0)) < 1e-6
    assert snr(rest, images[1]) > 8
    assert "none of the sources" in refusal(*command, "--minus=guitar")
