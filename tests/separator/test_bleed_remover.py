"""Close microphones: the maths, `BleedRemover` and `debleed`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import cli, hiss, noise, on_stage, read, refusal, relative_error, snr, track_list, with_chunks

from lightning_posm import BleedRemover, InputError, audio
from lightning_posm.bss.spatial import close as bleed

NAMES = ["vocals", "bass", "drums"]


@pytest.fixture(scope="module")
def remove():
    return BleedRemover.pretrained(NAMES)


def each_snr(tracks, truth):
    return torch.tensor([snr(*pair) for pair in zip(tracks, truth, strict=True)])


@given(seed=st.integers(0, 1000), n_tracks=st.integers(2, 5))
def test_the_true_variances_give_the_inverse_of_the_mixing(seed, n_tracks):
    deviation = noise(n_tracks, 20, 400, seed=seed).abs() ** 3
    y = deviation * noise(n_tracks, 20, 400, seed=seed + 1)
    eye = torch.eye(n_tracks)
    mixing = eye + (1 - eye) * 0.3 / n_tracks**0.5 * noise(20, n_tracks, n_tracks, seed=seed + 2)
    demixing = bleed.refit(
        bleed.apply(mixing, y), range(n_tracks), 1 / (deviation**2 + 1e-3 * deviation.square().mean())
    )
    assert relative_error(demixing, torch.linalg.inv(mixing)) < 0.02


def test_a_sweep_is_iterative_projection_and_projection_back(monkeypatch):
    monkeypatch.setattr(bleed, "SWEEPS", 1)
    monkeypatch.setattr(bleed, "_pooled", lambda values, _: torch.ones_like(values))  # nothing is shrunk
    x, deviation, start = noise(3, 4, 50), 1 + noise(3, 4, 50, seed=1).abs(), torch.eye(3).expand(4, 3, 3) + 0j
    first_row = bleed.refit(x, range(3), deviation**-2, start.to(x.dtype))[:, 0]
    for i, X in enumerate(x.numpy().transpose(1, 0, 2)):
        w = np.linalg.inv((X / deviation[0, i].numpy() ** 2) @ X.conj().T)[:, 0]
        assert first_row[i].numpy() == pytest.approx(w.conj() / w[0].real, abs=2e-3)


@pytest.mark.parametrize("rate", [8000, 22050])
def test_tracks_lose_their_bleed_and_keep_their_levels(remove, rate):
    tracks, truth = on_stage(rate)
    levels = torch.tensor([[1.0], [1e-3], [8.0]])
    cleaned = remove(levels * tracks, rate) / levels
    assert (each_snr(cleaned, truth) > each_snr(tracks, truth) + 6)[[0, 2]].all()
    assert snr(cleaned[1], tracks[1]) > 30


def test_tracks_with_no_bleed_come_back_as_they_are(remove):
    tracks = on_stage()[1] + torch.tensor([[0.0], [0.1], [0.0]])
    assert each_snr(remove(tracks[None].double(), 8000)[0] - tracks + on_stage()[1], on_stage()[1]).min() > 30


def test_tracks_without_a_name_are_cleaned_too():
    tracks, truth = on_stage()
    assert snr(BleedRemover.pretrained([None, "bass", None])(tracks, 8000)[[0, 2]], truth[[0, 2]]) > 13


def test_a_players_microphones_dont_cancel_each_other():
    tracks, truth = on_stage()
    tracks, truth = (torch.cat([each, each[2:].roll(9, -1) - 0.5 * each[2:]]) for each in (tracks, truth))
    cleaned = BleedRemover.pretrained(["vox", "bass", "kick", "snare"])(tracks, 8000)
    assert (each_snr(cleaned, truth) > each_snr(tracks, truth) + 5)[[0, 2, 3]].all()


@pytest.mark.parametrize(
    ("names", "players"),
    [
        (["guitar", "Guitar", "guitar-2", "rest", "rest", None, None], [0, 0, 2, 3, 4, 5, 6]),
        (["kick", "tom 2", "drums-2", "perc", "piano l", "piano r", "bass di", "bass amp"], [0, 0, 2, 3, 4, 4, 6, 6]),
    ],
)
def test_who_shares_a_player(names, players):
    assert BleedRemover.pretrained(names).players == players


def test_silent_tracks_and_mixes_are_left_alone_and_a_muted_stretch_stays_silent(caplog):
    tracks, truth = on_stage()
    tracks = tracks * torch.where(torch.arange(tracks.shape[-1]) // 16000 == 3, torch.tensor([[0.0], [1], [1]]), 1)
    given = torch.cat([tracks, 0 * tracks[:1], tracks.sum(0, keepdim=True)])
    cleaned = BleedRemover.pretrained([*NAMES, "guitar", None])(given, 8000)
    assert torch.equal(cleaned[3:], given[3:])
    assert not cleaned[0, 48500:63500].any()
    assert snr(cleaned[2], truth[2]) > snr(tracks[2], truth[2]) + 3
    assert "Channel 3 is silent" in caplog.text
    assert "Channel 4 is a mix" in caplog.text


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["drums", "kit"], "two or more players"),
        ([None] * 33, "limit of 32"),
        (["bass", "harp"], "harp"),
        ("a,b", "list"),
    ],
)
def test_bad_names_are_refused(names, cause):
    with pytest.raises(InputError, match=cause):
        BleedRemover.pretrained(names)


def test_too_few_names_are_refused(remove):
    with pytest.raises(InputError, match="3 names, but 2 track"):
        remove(on_stage()[0][:2], 8000)


def test_debleed_names_a_files_tracks_as_typed_or_as_the_recorder_did(remove, tmp_path):
    audio.write_wav(take := tmp_path / "take.wav", tracks := on_stage(seconds=4)[0], 8000)
    assert "2 names for 3" in refusal("debleed", take, "--tracks=bass,drums", "--out", tmp_path / "none")
    assert not (tmp_path / "none").exists()

    command = ["debleed", take, "--tracks", "vox,bass,drums", "--out", tmp_path / "typed"]
    cli(*command)
    written = torch.cat([read(tmp_path / "typed" / f"{name}.wav") for name in ("vox", "bass", "drums")])
    assert relative_error(written, remove(tracks, 8000)) < 1e-4
    assert "--overwrite" in refusal(*command)

    with_chunks(take, iXML=track_list("Lead Vox", "../Bass", "Room"))
    assert "Room: a room microphone" in cli("debleed", take, "--out", tmp_path / "own", "--format", "flac")
    assert {path.name for path in (tmp_path / "own").iterdir()} == {"Lead Vox.flac", "_Bass.flac", "Room.flac"}


def test_debleed_takes_a_folder_of_tracks_and_never_replaces_them(tmp_path):
    tracks = on_stage(seconds=4)[0]
    (folder := tmp_path / "take").mkdir()
    for name, track in zip(("1 Vox", "2 Bass DI", "3 Kick"), tracks + hiss(tracks, -90), strict=True):
        audio.write_wav(folder / f"{name}.wav", track, 8000)
    assert "is an input" in refusal("debleed", folder, "--out", folder, "--overwrite")
    cli("debleed", folder, "--out", tmp_path / "out")
    assert snr(read(tmp_path / "out/2 Bass DI.wav"), tracks[1:2]) > 25
