"""Files that are damaged, odd or changing, and names that no file can have."""

import struct
import sys

import pytest
import soundfile
import torch
from support import (
    cli,
    few_iterations,
    hiss,
    in_a_room,
    on_stage,
    read,
    refusal,
    relative_error,
    spawn,
    track_list,
    with_chunks,
)

from lightning_posm import InputError, Separator, audio
from lightning_posm.recording import MicrophoneArray, Waveform, survey

RATE = 8000
BLIND = "--method=ilrma"


def save(path, samples, rate=RATE):
    path.parent.mkdir(exist_ok=True)
    audio.write_wav(path, samples, rate)
    return path


@pytest.fixture(scope="module")
def mixture():
    return in_a_room(seconds=4).sum(0)


@pytest.mark.parametrize(("name", "codec"), [("take.ogg", "libvorbis"), ("take.opus", "libopus")])
def test_an_ogg_file_with_a_damaged_page_is_said_to_be_damaged(ffmpeg, tmp_path, name, codec):
    path = ffmpeg(in_a_room(seconds=6, rate=16000).sum(0), name, f"-c:a {codec}")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    assert "damaged in 1 place" in cli("separate", path, BLIND, "--out", tmp_path / "out")


@pytest.mark.parametrize("seconds", [2, 9])
def test_a_file_that_changes_between_passes_fails_alone(mixture, tmp_path, monkeypatch, seconds):
    changing, stream = save(tmp_path / "in/a.wav", mixture), Separator.stream
    save(tmp_path / "in/b.wav", mixture[:, : 2 * RATE])

    def change_first(*arguments, **options):
        save(changing, mixture.repeat(1, 3)[:, : seconds * RATE])
        return stream(*arguments, **options)

    monkeypatch.setattr(Separator, "stream", change_first)
    assert "changed" in cli("separate", tmp_path / "in", BLIND, "--out", tmp_path / "out", status=1)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b"]


@pytest.mark.parametrize("extra", [0, 1, 3])
def test_a_last_moment_of_a_few_samples_is_no_dc_offset(mixture, extra):
    samples = mixture[:, : RATE + extra].clone()
    samples[:, RATE:] = samples.abs().max()
    assert not survey(Waveform(samples, RATE), MicrophoneArray(2)).offset.any()


def test_an_unfinished_wav_of_24_bits_in_32_is_read_as_integers(mixture, tmp_path):
    samples = mixture / (2 * mixture.abs().max())
    soundfile.write(path := tmp_path / "take.wav", samples.T, RATE, "PCM_32", format="WAVEX")
    content = bytearray(path.read_bytes())
    struct.pack_into("<H", content, content.index(b"fmt ") + 26, 24)  # the valid bits
    struct.pack_into("<I", content, content.index(b"data") + 4, 0)
    path.write_bytes(content)
    assert relative_error(read(path), samples) < 1e-6


def test_a_channel_with_only_the_bass_is_no_main_microphone():
    mics = in_a_room(seconds=4, n_mics=3).sum(0)
    spectrum = torch.fft.rfft(mics.mean(0))
    lfe = torch.fft.irfft(spectrum / (1 + (torch.fft.rfftfreq(4 * RATE, 1 / RATE) / 120) ** 4)) + hiss(mics[0], -100)
    surveyed = survey(Waveform(torch.stack([mics[0], lfe, mics[1], mics[2]]), RATE), MicrophoneArray(2))
    assert surveyed.channels == [0, 2, 3]
    assert "only the bass" in surveyed.notices[0]


def test_a_rate_that_flac_cant_hold_is_refused_before_the_work(tmp_path):
    path = save(tmp_path / "take.wav", in_a_room(seconds=2).sum(0).repeat(1, 7), 96096)
    assert "96096" in refusal("separate", path, BLIND, "--format=flac", "--out", tmp_path / "out")


def test_a_loop_of_links_and_absurd_ixml_stop_no_other_file(mixture, tmp_path):
    (tmp_path / "loop.wav").symlink_to("loop.wav")
    odd = with_chunks(save(tmp_path / "odd.wav", mixture[:, : 2 * RATE]), iXML=track_list(f"&#{'1' * 5000};", "x"))
    assert "loop.wav" in cli("separate", tmp_path / "loop.wav", odd, BLIND, "--out", tmp_path / "out", status=1)
    assert (tmp_path / "out/odd/source1.wav").exists()


@few_iterations()
def test_tracks_keep_names_in_any_script_and_of_any_length(tmp_path):
    path = with_chunks(save(tmp_path / "take.wav", on_stage(seconds=2)[0][::2]), iXML=track_list("वाद्य", "歌" * 90))
    cli("debleed", path, "--tracks=vocals,drums", "--out", tmp_path / "out")
    first, second = sorted(path.stem for path in (tmp_path / "out").iterdir())
    assert (first, set(second)) == ("वाद्य", {"歌"})


def test_tracks_of_denormal_samples_count_as_silent(tmp_path):
    tracks = on_stage(seconds=2)[0][::2]
    path = save(tmp_path / "take.wav", 1e-38 * tracks / tracks.abs().max())
    assert "silent" in refusal("debleed", path, "--tracks=vocals,drums", "--out", tmp_path / "out")


def test_quality_refuses_a_rate_of_zero(mixture):
    with pytest.raises(InputError, match="sample rate"):
        Separator.blind().quality(mixture, 0)


def test_the_kernel_fits_a_small_stack():
    program = """
import threading, torch
from lightning_posm import PoSMIDLMA
threading.stack_size(128 * 1024)
core, x = PoSMIDLMA([None] * 8, n_outer=1, n_inner=1), torch.randn(8, 40, 30, dtype=torch.complex64)
threading.Thread(target=lambda: print("finite:", bool(core(x).isfinite().all()))).start()
"""
    assert "finite: True" in spawn(command=[sys.executable, "-c", program])
