"""`debleed --same-files` gives drop-in copies."""

import re
import struct

import numpy as np
import pytest
import soundfile
import torch
from support import cli, on_stage, read, relative_error, with_chunks

from lightning_posm import BleedRemover, audio
from lightning_posm.recording import Recording
from lightning_posm.separator import debleed_take

RATE = 8000


@pytest.fixture
def take(tmp_path):
    (folder := tmp_path / "in").mkdir()
    return folder, on_stage(seconds=3)[0]


def copies(folder, *options):
    out = folder.with_name("out")
    return out, cli("debleed", folder, "--same-files", "--out", out, *options)


@pytest.mark.parametrize(
    ("suffix", "container", "subtype"),
    [
        (".WAV", "WAV", "PCM_32"),
        (".wav", "WAV", "DOUBLE"),
        (".aif", "AIFF", "PCM_24"),
        (".flac", "FLAC", "PCM_16"),
        (".caf", "CAF", "PCM_24"),
        (".w64", "W64", "PCM_16"),
    ],
)
def test_a_lossless_file_keeps_its_name_format_and_depth_and_a_direct_input_its_bits(take, suffix, container, subtype):
    folder, tracks = take
    fine = 1e-9 * np.random.default_rng(0).standard_normal(tracks.shape[1])  # which single precision would lose
    for name, track in zip(("Vox", "Bass DI", "Drums"), tracks, strict=True):
        soundfile.write(folder / f"{name}{suffix}", track.double().numpy() + fine, RATE, subtype, format=container)
    out, _ = copies(folder)
    assert {path.name for path in out.iterdir()} == {path.name for path in folder.iterdir()}
    assert {(info.format, info.subtype) for info in map(soundfile.info, out.iterdir())} == {(container, subtype)}
    assert np.array_equal(*(soundfile.read(each / f"Bass DI{suffix}")[0] for each in (folder, out)))
    assert relative_error(read(out / f"Vox{suffix}"), read(folder / f"Vox{suffix}")) > 0.05


def test_a_file_that_would_clip_or_is_lossy_comes_back_as_a_float_wav_at_its_own_level(take):
    folder, (vocals, bass, drums) = take
    limited = 0.999 * torch.tanh(6 * vocals / vocals.abs().max())
    soundfile.write(folder / "Vox.flac", limited, RATE, "PCM_24")
    soundfile.write(folder / "Drums.flac", drums, RATE, "PCM_24")
    soundfile.write(folder / "Bass.ogg", bass, RATE)
    out, printed = copies(folder)
    assert {path.name for path in out.iterdir()} == {"Vox.wav", "Drums.flac", "Bass.wav"}
    assert "Vox.flac would clip" in printed
    assert "Bass.ogg is lossy" in printed
    cli("debleed", folder, "--out", floats := folder.with_name("floats"))
    assert read(out / "Vox.wav").abs().max() > 1
    assert relative_error(read(out / "Vox.wav"), read(floats / "Vox.wav")) < 1e-6


def test_markers_stay_and_a_flac_keeps_its_timestamp_and_channel_mask(take, ffmpeg):
    folder, (vocals, _, drums) = take
    audio.write_wav(folder / "Vox.wav", vocals, 16000)
    with_chunks(folder / "Vox.wav", **{"cue ": (marker := struct.pack("<III4sIII", 1, 1, 800, b"data", 0, 0, 800))})
    tags = "-metadata TIME_REFERENCE=80000 -metadata WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x0600"
    ffmpeg(torch.stack([drums, drums.roll(40)]), "in/Drums.flac", tags)
    out, _ = copies(folder)
    assert marker in (out / "Vox.wav").read_bytes()
    assert all(tag in (out / "Drums.flac").read_bytes() for tag in (b"TIME_REFERENCE=80000", b"CHANNEL_MASK=0x0600"))


def test_a_resampled_files_timecode_is_at_its_new_rate_and_no_result_has_the_originals_ids(take):
    folder, (vocals, bass, drums) = take
    for name, track, rate in (("Vox", vocals, RATE), ("Bass", bass, RATE), ("Drums", drums, 2 * RATE)):
        audio.write_wav(folder / f"{name}.wav", audio.resample(track, RATE, rate), rate)
        speed = f"<FILE_SAMPLE_RATE>{rate}</FILE_SAMPLE_RATE><TIMESTAMP_SAMPLE_RATE>{rate}</TIMESTAMP_SAMPLE_RATE>"
        speed += f"<TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>{3600 * rate}</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>"
        with_chunks(
            folder / f"{name}.wav",
            bext=(bytes(338) + struct.pack("<QH", 3600 * rate, 1) + b"UNIQUE").ljust(602, b"\0"),
            iXML=f"<BWFXML><FILE_UID>UNIQUE</FILE_UID><SPEED>{speed}</SPEED></BWFXML>".encode(),
        )
    cli("debleed", folder, "--out", out := folder.with_name("out"))
    fields = dict(re.findall(rb"<(\w+)>(\d+)<", (out / "Drums.wav").read_bytes()[:4000]))
    assert int(fields[b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO"]) / int(fields[b"TIMESTAMP_SAMPLE_RATE"]) == 3600
    assert int(fields[b"FILE_SAMPLE_RATE"]) == RATE
    cli("separate", folder / "Vox.wav", folder / "Bass.wav", "--together", "--method=ilrma", "--out", out)
    assert not any(b"UNIQUE" in path.read_bytes() for path in out.glob("*/*.wav"))


def test_python_users_get_the_same_copies(take, tmp_path):
    folder, tracks = take
    paths = [folder / f"{name}.flac" for name in ("vocals", "bass", "drums")]
    for path, track in zip(paths, tracks, strict=True):
        soundfile.write(path, track, RATE, "PCM_24")
    remover = BleedRemover.pretrained([path.stem for path in paths])
    debleed_take(remover, Recording.open(paths), tmp_path / "own", same_files=True)
    out, _ = copies(folder, "--tracks=bass,drums,vocals")
    assert relative_error(read(tmp_path / "own/vocals.flac"), read(out / "vocals.flac")) < 1e-2
