"""Files of so many signals, at so high a rate, that they are separated at a lower one."""

import pytest
import torch
from support import cli, in_a_room, on_stage, read, relative_error, snr

from lightning_posm import Separator, audio
from lightning_posm.recording import decimation

RATE = 32000


@pytest.fixture
def little_memory(monkeypatch):
    """Every file is halved in rate, down to 16 kHz."""
    monkeypatch.setattr(decimation, "MOST_SAMPLES_A_SECOND", 1)
    monkeypatch.setattr(decimation, "LOWEST_RATE", 16000)


def whistle(like, rate=RATE):
    """A tone that the lower rate can't hold."""
    return (
        like.std() * torch.sin(2 * torch.pi * 12000 / rate * torch.arange(like.shape[-1], dtype=torch.float64)).float()
    )


@pytest.mark.parametrize(
    ("n_signals", "rate", "expected"),
    [(3, 384_000, 384_000), (12, 192_000, 96_000), (68, 384_000, 48_000), (68, 352_800, 44_100), (68, 48_000, 48_000)],
)
def test_the_rate_is_lowered_only_as_needed_and_keeps_the_audible_band(n_signals, rate, expected):
    assert rate / decimation.factor_for(n_signals, rate) == expected


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    ("sources", "rate"),
    [(("vocals", "drums"), RATE), (("vocals", "drums"), 64001), (("vocals", "bass", "drums"), RATE)],
)
def test_stems_are_whole_and_as_good_as_at_the_files_rate(tmp_path, sources, rate):
    images = in_a_room(sources, 6, round(rate, -3))[..., :-3]
    audio.write_wav(tmp_path / "take.wav", images.sum(0), rate)
    said = cli("separate", tmp_path / "take.wav", "--sources", ",".join(sources), "--images", "--out", tmp_path)
    stems = torch.stack([read(tmp_path / f"take/{name}.wav") for name in sources])
    undecimated = Separator.pretrained(sources)(images.sum(0), rate, images=True)
    assert "kHz is left unseparated" in said
    assert relative_error(stems.sum(0), images.sum(0)) < 1e-5
    assert snr(stems, images) > snr(undecimated, images) - 1


@pytest.mark.usefixtures("little_memory")
def test_the_stems_of_a_file_share_the_ultrasound_and_a_tensor_keeps_its_rate(tmp_path, caplog):
    mixture = in_a_room(seconds=4, rate=RATE).sum(0)
    tone, separator = whistle(mixture), Separator.pretrained(["vocals", "drums"], n_outer=2)
    separator(mixture + tone, RATE)
    assert "unseparated" not in caplog.text
    audio.write_wav(tmp_path / "take.wav", mixture + tone, RATE)
    stems = torch.cat(list(separator.stream(audio.AudioFile(tmp_path / "take.wav"))), -1)
    assert "sound above 8 kHz is left unseparated" in caplog.text
    assert (stems @ tone / (tone @ tone)).flatten().tolist() == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.usefixtures("little_memory")
def test_close_tracks_lose_their_bleed_and_keep_their_ultrasound(tmp_path):
    tracks, own = on_stage(RATE)
    tone, names = whistle(tracks), ("vocals", "bass DI", "drums")
    audio.write_stems(tmp_path / "take", names, [(tracks + torch.tensor([[1], [0], [0]]) * tone)[:, None]], RATE)
    assert "unseparated" in cli("debleed", tmp_path / "take", "--out", tmp_path / "clean")
    vocals, bass, _ = (read(tmp_path / f"clean/{name}.wav")[0] for name in names)
    assert float(vocals @ tone / (tone @ tone)) == pytest.approx(1, abs=0.01)
    assert snr(vocals - tone, own[0]) > snr(tracks[0], own[0]) + 6
    assert torch.equal(bass, tracks[1])
