import subprocess

import pytest
import soundfile
import torch
from support import noise, read, relative_error

from lightning_posm import audio
from lightning_posm.audio import wave
from lightning_posm.audio.metadata import Metadata
from lightning_posm.audio.writing import FORMATS

NAMES = ["vocals", "drums"]
TEN_HOURS = 10 * 3600 * 192_000  # samples, which takes more than 32 bits


@pytest.mark.parametrize(
    ("name", "subtype", "error"),
    [
        ("wav", "FLOAT", 0),
        ("wav24", "PCM_24", 1e-6),
        ("wav16", "PCM_16", 2e-4),
        ("flac", "PCM_24", 1e-6),
        ("flac16", "PCM_16", 2e-4),
    ],
)
@pytest.mark.parametrize("peak", [1.0, 4.0])
def test_formats_keep_the_timestamp_and_lower_all_stems_alike(tmp_path, ffmpeg, name, subtype, error, peak):
    stems, kind = noise(2, 5001, dtype=torch.float32) * torch.tensor([[1], [0.5]]), FORMATS[name]
    stems *= peak / stems.abs().max()
    notices = audio.write_stems(tmp_path / "out", NAMES, stems.split(2000, 1), 8000, kind, TEN_HOURS)
    paths = [tmp_path / "out" / f"{each}{kind.suffix}" for each in NAMES]
    assert set((tmp_path / "out").iterdir()) == set(paths)
    assert soundfile.info(paths[0]).subtype == subtype

    would_clip = peak > 1 and name != "wav"
    assert ["lowered by 12.05 dB" in notice for notice in notices] == [True] * would_clip
    assert relative_error(torch.cat([read(path) for path in paths]), stems * (0.999 / 4 if would_clip else 1)) <= error
    probed = subprocess.run(["ffprobe", paths[1], "-show_format"], capture_output=True, text=True).stdout
    assert f"time_reference={TEN_HOURS}" in probed.lower()


@pytest.mark.parametrize(("n_samples", "container"), [(1000, "WAV"), (2**29, "RF64")])
def test_rf64_is_chosen_from_the_true_length(tmp_path, n_samples, container):
    with (path := tmp_path / "stem.wav").open("wb") as file:
        file.write(wave.header(wave.fmt_chunk(48000, 2, 32, True), 8 * n_samples, Metadata(7)))
        assert file.tell() == len(wave.header(wave.fmt_chunk(48000, 2, 32, True), 0, Metadata(7)))
        file.truncate(file.tell() + 8 * n_samples)  # sparse
    assert (soundfile.info(path).format, soundfile.info(path).frames) == (container, n_samples)
