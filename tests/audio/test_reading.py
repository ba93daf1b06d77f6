"""Containers as recorders, cameras and phones write them, against ffmpeg's own decoding."""

import os
import threading

import pytest
import torch
from support import in_a_room, read, relative_error, track_list, with_chunks

from lightning_posm import audio
from lightning_posm.audio import wave
from lightning_posm.audio.metadata import Metadata

RATE = 16000


def heard(n_channels):
    """Channels that can't be taken for each other."""
    mixture = in_a_room(seconds=2, rate=RATE).sum(0)[0]
    return torch.stack([mixture.roll(999 * n) for n in range(n_channels)]) / (2 * mixture.abs().max())


def decoded(ffmpeg, path):
    return read(ffmpeg(path, "decoded.wav", "-c:a pcm_f32le"))


@pytest.mark.parametrize(
    ("name", "n_channels", "options"),
    [
        ("float.w64", 2, "-c:a pcm_f32le"),
        ("whole.w64", 3, "-c:a pcm_s24le"),
        ("double.caf", 4, "-c:a pcm_f64le"),
        ("surround.ogg", 6, "-c:a libvorbis"),
        ("seven-one.ogg", 8, "-c:a libvorbis"),
        ("eight.opus", 8, "-c:a libopus -mapping_family 255"),
        ("sixteen.opus", 16, "-c:a libopus -mapping_family 255"),
        ("eight.aac", 8, "-c:a aac"),
    ],
)
def test_channels_come_as_ffmpeg_decodes_them(ffmpeg, name, n_channels, options):
    path = ffmpeg(heard(n_channels), name, options)
    samples, expected = read(str(path)), decoded(ffmpeg, path)
    assert samples.shape == expected.shape
    assert max(map(relative_error, samples, expected)) < 1e-2


@pytest.mark.parametrize("name", ["camera.mov", "camera.mxf", "camera.mkv"])
def test_a_camera_with_a_mono_track_for_each_microphone(ffmpeg, name):
    split = "-filter_complex [0]asetrate=48000,channelsplit=channel_layout=4.0[a][b][c][d]"
    tracks = "-map 1 -map [a] -map [b] -map [c] -map [d] -c:v mpeg2video -c:a pcm_s24le"
    file = audio.AudioFile(ffmpeg(heard(4), name, f"-f lavfi -i color=s=64x64:r=25:d=0.6 {split} {tracks}"))
    assert file.sample_rate == 48000
    assert relative_error(file.read()[:, :28800], heard(4)[:, :28800]) < 1e-4


@pytest.mark.parametrize(
    "change",
    [
        lambda mp3: bytes(200_000) + mp3,
        lambda mp3: mp3 + bytes(5000),
        lambda mp3: mp3 + b"LYRICSBEGINLYR00900" + b"oh " * 300 + b"000919LYRICS200TAG" + bytes(125),
        lambda mp3: mp3 + b"APETAGEX" + bytes(range(256)) * 9,
    ],
)
def test_an_mp3_with_padding_or_tags(ffmpeg, capfd, change):
    path = ffmpeg(heard(2), "take.mp3")
    expected = decoded(ffmpeg, path)
    path.write_bytes(change(path.read_bytes()))
    file = audio.AudioFile(path)
    assert relative_error(file.read(), expected) < 1e-3
    assert (file.notices, capfd.readouterr().err) == ([], "")


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "opus"])
def test_files_that_were_joined_are_read_to_their_end(ffmpeg, tmp_path, suffix):
    parts = [ffmpeg(part, f"{n}.{suffix}") for n, part in enumerate(heard(2).split([20000, 8000, 4000], 1))]
    (joined := tmp_path / "joined").write_bytes(b"".join(path.read_bytes() for path in parts))
    assert torch.equal(read(joined), torch.cat([read(path) for path in parts], 1))
    assert read(joined).shape[1] == pytest.approx(2 * audio.AudioFile(joined).sample_rate, rel=0.03)


def test_a_wav_whose_size_has_wrapped_is_read_whole(tmp_path):
    header = wave.header(wave.fmt_chunk(48000, 2, 32, True), 8000, Metadata())
    with (path := tmp_path / "long.wav").open("wb") as file:
        file.write(header)
        file.seek(len(header) + 2**32 + 8000 - 8)  # sparse
        file.write(torch.tensor([0.25, -0.5]).numpy().tobytes() + b"LIST\4\0\0\0INFO")
    file = audio.AudioFile(path)
    assert file.n_samples == (2**32 + 8000) // 8


def test_samples_past_a_wrapped_size_are_decoded_and_chunks_after_them_are_not(tmp_path, monkeypatch):
    monkeypatch.setattr(wave, "WRAP", 2**16)
    samples = heard(2).T.contiguous().numpy().tobytes()
    header = wave.header(wave.fmt_chunk(RATE, 2, 32, True), len(samples) % 2**16, Metadata())
    (path := tmp_path / "long.wav").write_bytes(header + samples + b"iXML\x28\0\0\0" + b"x" * 40)
    assert torch.equal(read(path), heard(2))


def test_a_pipe_can_be_read_more_than_once(tmp_path):
    audio.write_wav(tmp_path / "take.wav", heard(2), RATE)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[(tmp_path / "take.wav").read_bytes()], daemon=True).start()
    file = audio.AudioFile(pipe)
    assert torch.equal(file.read(), heard(2))
    assert torch.equal(file.read(), heard(2))


@pytest.mark.parametrize(
    "chunks",
    [
        {"iXML": track_list("Vox &amp; Co", "", "<![CDATA[Kit]]>")},
        {"bext": b"zTRK1=Vox & Co\r\nzTRK2=\r\nzTRK3=Kit\r\n".ljust(602, b"\0")},
    ],
)
def test_track_names(tmp_path, chunks):
    audio.write_wav(path := tmp_path / "take.wav", heard(3), RATE)
    assert audio.AudioFile(with_chunks(path, **chunks)).track_names == ["Vox & Co", "", "Kit"]
