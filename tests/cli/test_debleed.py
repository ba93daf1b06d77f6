"""`debleed` on a studio's files: what goes in comes out, in its place."""

import shutil
import struct

import pytest
import soundfile
import torch
from support import cli, hiss, on_stage, read, refusal, relative_error, snr, track_list, with_chunks

from lightning_posm import BleedRemover, audio

RATE = 8000


def bext(stamp):
    return (bytes(320) + b"2024-05-0620:15:00" + struct.pack("<QH", stamp, 1)).ljust(602, b"\0")


def save(path, samples, rate=RATE, **chunks):
    path.parent.mkdir(exist_ok=True)
    audio.write_wav(path, samples, rate)
    return with_chunks(path, **chunks)


@pytest.fixture(scope="module")
def stage():
    return on_stage(seconds=8)


def test_files_of_any_length_keep_their_samples_place_and_metadata(stage, tmp_path):
    (vocals, bass, drums), truth = stage
    speed = b"<BWFXML><SPEED><TIMECODE_RATE>25/1</TIMECODE_RATE></SPEED></BWFXML>"
    save(tmp_path / "in/Vox.wav", vocals[RATE:], bext=bext(10 * RATE), iXML=speed)
    save(tmp_path / "in/Drums.wav", drums, bext=bext(9 * RATE))
    save(tmp_path / "in/Bass DI.wav", bass[: 5 * RATE], bext=bext(9 * RATE))
    printed = cli("debleed", tmp_path / "in", "--out", tmp_path / "out")
    assert "Corrected" not in printed
    assert "Bass DI: removed nothing" in printed
    assert torch.equal(read(tmp_path / "out/Bass DI.wav")[0], bass[: 5 * RATE])
    assert snr(read(tmp_path / "out/Vox.wav"), truth[0, RATE:]) > snr(vocals, truth[0]) + 3
    assert snr(read(tmp_path / "out/Drums.wav"), truth[2]) > snr(drums, truth[2]) + 1  # the bass ends early
    stamps = [audio.AudioFile(tmp_path / f"out/{name}.wav").time_reference for name in ("Vox", "Drums")]
    assert stamps == [10 * RATE, 9 * RATE]
    assert all(mark in (tmp_path / "out/Vox.wav").read_bytes() for mark in (b"2024-05-06", b"25/1"))


def test_acoustic_delay_is_not_corrected_and_a_separate_device_is(stage, tmp_path):
    (vocals, _, drums), truth = stage
    save(tmp_path / "session/vocals.wav", vocals)
    save(tmp_path / "session/drums.wav", late := torch.cat([torch.zeros(256), drums]))
    assert "Corrected" not in cli("debleed", tmp_path / "session", "--out", tmp_path / "a")
    assert snr(read(tmp_path / "a/drums.wav"), late) > 3

    save(tmp_path / "devices/vocals.wav", vocals)
    save(tmp_path / "devices/drums.wav", own := audio.resample(drums[2 * RATE :], RATE, 12000), 12000)
    assert "Corrected an offset" in cli("debleed", tmp_path / "devices", "--out", tmp_path / "b")
    moved = read(tmp_path / "b/drums.wav")[0]
    lag = torch.nn.functional.conv1d(moved[None], truth[2, None, None, 3 * RATE : 4 * RATE]).argmax() - 3 * RATE
    assert abs(lag) < 0.02 * RATE
    cli("debleed", tmp_path / "devices", "--same-files", "--out", tmp_path / "c")
    wanted = audio.resample(truth[2, 2 * RATE :], RATE, 12000)
    assert snr(read(tmp_path / "c/drums.wav"), wanted) > snr(own, wanted) + 2


def test_same_files_keeps_channels_names_and_the_channel_mask(stage, tmp_path):
    (vocals, _, drums), _ = stage
    (folder := tmp_path / "in").mkdir()
    pair = torch.stack([drums, drums.roll(40)]) + hiss(stage[0][:2], -70)
    soundfile.write(folder / "Overheads.wav", pair.T, RATE, "FLOAT", format="WAVEX")
    soundfile.write(folder / "LeadVox.flac", vocals, RATE, "PCM_24")
    assert "--same-files" in cli("debleed", folder, "--out", tmp_path / "split")
    cli("debleed", folder, "--same-files", "--out", tmp_path / "same")
    assert {path.name for path in (tmp_path / "same").iterdir()} == {"Overheads.wav", "LeadVox.flac"}
    assert torch.equal(read(tmp_path / "same/Overheads.wav")[1], read(tmp_path / "split/Overheads-2.wav")[0])
    assert audio.AudioFile(tmp_path / "same/Overheads.wav").metadata.channel_mask == 3


def test_a_track_at_full_scale_lowers_no_file(stage, tmp_path):
    vocals, bass, drums = stage[0]
    tracks = {"Vox": (9 * vocals / vocals.abs().max()).clamp(-1, 1), "Drums": drums, "BassDI": bass}
    for name, track in tracks.items():
        soundfile.write(tmp_path / f"{name}.flac", track, RATE, "PCM_24")
    assert "lowered" not in cli("debleed", tmp_path, "--same-files", "--out", tmp_path / "out")
    assert torch.equal(read(tmp_path / "out/BassDI.flac"), read(tmp_path / "BassDI.flac"))


def test_a_desks_file_with_channels_keep_amount_and_an_excerpt(stage, tmp_path):
    tracks, _ = stage
    desk = save(tmp_path / "desk.wav", torch.cat([hiss(torch.zeros(29, tracks.shape[1]), -80), tracks]), bext=bext(5))
    command = [
        "debleed",
        desk,
        "--channels=29,30,31",
        "--tracks=vox,bass,drums",
        "--same-files",
        "--start=2",
        "--duration=0:04",
    ]
    cli(*command, "--out", tmp_path / "all")
    cli(*command, "--amount=0.25", "--keep=vocals", "--out", tmp_path / "some")
    before, whole, some = (
        read(desk)[:, 2 * RATE : 6 * RATE],
        read(tmp_path / "all/desk.wav"),
        read(tmp_path / "some/desk.wav"),
    )
    assert torch.equal(some[:30], before[:30])
    assert relative_error(some[31] - before[31], 0.25 * (whole[31] - before[31])) < 1e-3
    assert audio.AudioFile(tmp_path / "all/desk.wav").time_reference == 5 + 2 * RATE
    assert "no such track" in refusal(*command, "--keep=harp", "--out", tmp_path / "none")
    assert "past the end" in refusal(*command, "--start=9", "--out", tmp_path / "none")


def test_32_tracks_are_cleaned(stage):
    tracks, truth = (each[:, : 4 * RATE] for each in stage)
    others = hiss(torch.zeros(29, 4 * RATE), -30) * (torch.arange(4 * RATE) % 4000 < 2000)
    cleaned = BleedRemover.pretrained(["vocals", "bass", "drums", *[None] * 29], post_filter=0)(
        torch.cat([tracks, others]), RATE
    )
    assert snr(cleaned[0], truth[0]) > snr(tracks[0], truth[0]) + 2


def test_a_direct_input_and_a_room_are_unchanged_and_harm_no_track(stage):
    tracks, _ = stage
    amplifier = tracks[1].roll(9) + 0.1 * tracks[2].roll(50)
    alone = BleedRemover.pretrained(["vocals", "bass amp", "drums"])(
        torch.stack([tracks[0], amplifier, tracks[2]]), RATE
    )
    given = torch.stack([tracks[0], amplifier, tracks[2], tracks[1], tracks.roll(300, 1).sum(0)])
    cleaned = BleedRemover.pretrained(["vocals", "bass amp", "drums", "BassDI", "Room"])(given, RATE)
    assert relative_error(cleaned[:3], alone) < 1e-3
    assert relative_error(cleaned[3:], given[3:]) < 1e-6


@pytest.mark.parametrize("name", ["bass", "bass-2", None])
def test_a_direct_input_whose_name_doesnt_say_so_harms_no_track(stage, name):
    tracks, truth = stage
    amplifier = tracks[1].roll(9) + 0.1 * tracks[2].roll(50)
    given, own = torch.stack([tracks[0], amplifier, tracks[2]]), torch.stack([truth[0], truth[1].roll(9), truth[2]])
    alone = BleedRemover.pretrained(["vocals", "bass", "drums"])(given, RATE)
    cleaned = BleedRemover.pretrained(["vocals", "bass", "drums", name])(torch.cat([given, tracks[1:2]]), RATE)
    assert all(snr(cleaned[n], own[n]) > min(22, snr(alone[n], own[n]) - 2) for n in range(3))
    assert snr(cleaned[3], tracks[1]) > 15


def test_mono_files_are_named_by_ixml_and_sorted_naturally(stage, tmp_path):
    for number, name, track in zip((10, 2, 1), ("Vocals", "Bass", "Drums & co"), stage[0][:, : 3 * RATE], strict=True):
        save(tmp_path / f"in/Tr{number}.wav", track, iXML=track_list(name))
    printed = cli("debleed", tmp_path / "in", "--out", tmp_path / "out")
    assert printed.startswith("Tr1: drums, player 1\nTr2: bass, player 2\nTr10: vocals, player 3\n")


def test_tracks_whose_names_say_nothing_are_told_by_their_sound(real_data, tmp_path):
    """The vocal microphone holds so much of the kit that it sounds like drums until it is cleaned."""
    (folder := tmp_path / "in").mkdir()
    for number, path in enumerate(sorted((real_data / "live/session").iterdir()), 1):
        shutil.copy(path, folder / f"Audio {number}.flac")
    printed = cli("debleed", folder, "--out", tmp_path / "out")
    assert "Audio 1 (drums), Audio 2 (drums), Audio 3 (drums), Audio 4 (bass)" in printed
    assert "Audio 7 (vocals)" in printed


def test_a_real_studio_session_comes_back_whole(real_data, tmp_path):
    printed = cli("debleed", real_data / "live/studio", "--same-files", "--start=9", "--out", tmp_path)
    assert not any(words in printed for words in ("no name", "by the sound", "Corrected"))
    for path in (real_data / "live/studio").iterdir():
        before, after = read(path)[:, 9 * 44100 :], read(tmp_path / path.name)
        assert after.shape == before.shape
        assert snr(after, before) > (100 if path.stem in ("04_Room", "08_BassDI") else 0)
