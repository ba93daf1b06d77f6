"""Devices that start at different times, and run at different rates."""

import re

import pytest
import torch
from scipy.signal import resample
from support import cli, in_a_room, noise, read, refusal, relative_error, snr

from lightning_posm import Separator, audio
from lightning_posm.recording import MicrophoneArray, Recording, Waveform, clocks, survey, timing

RATE = 16000


def device(signal, start=0.0, ppm=0, rate=RATE):
    """What a recorder gets that starts `start` seconds late, and whose clock runs `ppm` fast."""
    signal = signal[round(start * RATE) :] if start >= 0 else torch.cat([signal[round(start * RATE) :], signal])
    padded = torch.nn.functional.pad(signal, (0, 10**6 - len(signal))).numpy()
    return torch.from_numpy(resample(padded, (10**6 + ppm) * rate // RATE))[: len(signal) * rate // RATE], rate


def saved(folder, *devices):
    for n, (samples, rate) in enumerate(devices):
        audio.write_wav(folder / f"take-{n}.wav", samples, rate)
    return sorted(folder.glob("take-*.wav"))


@pytest.mark.parametrize(("start", "ppm", "rate"), [(1.7, 0, RATE), (-2.5, -45, RATE), (0, 110, 48000)])
def test_offset_drift_and_rate_are_measured_and_reported(play, tmp_path, start, ppm, rate):
    a, b, _ = play(seconds=20).sum(0)
    said = " ".join(
        survey(Recording.open(saved(tmp_path, (a, RATE), device(b, start, ppm, rate))), MicrophoneArray(2)).notices
    )
    offset, drift = re.search(r"starts (\S+) s (later|earlier)", said), re.search(r"runs (\S+) ppm (fast|slow)", said)
    assert (float(offset[1]) * (1 if offset[2] == "later" else -1) if offset else 0) == pytest.approx(start, abs=0.003)
    assert (float(drift[1]) * (1 if drift[2] == "fast" else -1) if drift else 0) == pytest.approx(ppm, abs=0.5)
    assert ("Converted" in said) == (rate != RATE)


@pytest.mark.parametrize("channels", [[0, 2], [0, 1, 2, 3]])
def test_a_device_is_timed_by_its_liveliest_channel(channels):
    music = in_a_room(rate=timing.RATE).sum(0)[0]
    samples = music.std() * noise(4, len(music), dtype=torch.float32)
    samples[2] = music
    heard = clocks.listen(Recording.of(Waveform(samples, timing.RATE)).devices[0], channels, most_seconds=5)
    assert relative_error(heard, music[: 5 * timing.RATE]) < 1e-5


def test_tracks_of_one_recorder_are_left_as_they_are(play, tmp_path):
    tracks = play().sum(0)
    result = survey(Recording.open(saved(tmp_path, *((track, RATE) for track in tracks))), MicrophoneArray(2))
    assert result.notices == ()
    assert torch.equal(torch.cat(list(result.recording.blocks()), 1), tracks)


def test_two_devices_separate_as_one_does(play, tmp_path):
    images = play(seconds=20)[:, :2]
    (a, b), later = images.sum(0), slice(2 * RATE, -RATE)
    paths = saved(tmp_path, (a, RATE), device(b, 0.8, 30))
    assert "--together" in refusal("separate", *paths, "--sources=vocals,drums", "--out", tmp_path)
    cli("separate", *paths, "--together", "--sources=vocals,drums", "--out", tmp_path)
    stems = torch.cat([read(tmp_path / f"take/{name}.wav") for name in ("vocals", "drums")])
    as_one = Separator.pretrained(["vocals", "drums"])(images.sum(0), RATE)
    assert relative_error(stems.sum(0), a) < 1e-4
    assert snr(stems[:, later], images[:, 0, later]) > snr(as_one[:, later], images[:, 0, later]) - 1.5


def test_files_of_different_events_are_refused(play, tmp_path):
    paths = saved(tmp_path, (play().sum(0)[0], RATE), (play(clip=4).sum(0)[1], RATE))
    assert "one event" in refusal("separate", *paths, "--together", "--sources=vocals,drums", "--out", tmp_path)


def test_an_excerpt_of_files_that_differ_by_a_sample_has_no_offset(tmp_path):
    left, right = in_a_room(seconds=9).sum(0)
    paths = saved(tmp_path, (left, 8000), (right[:-1], 8000))
    assert "offset" not in cli("separate", *paths, "--together", "--method=ilrma", "--start=5", "--out", tmp_path)


def test_an_excerpt_past_the_measured_hours_is_timed_where_it_lies(tmp_path, monkeypatch):
    monkeypatch.setattr(clocks, "MEASURED_HOURS", 20 / 3600)
    lead, music = 1e-3 * noise(2, 30 * 8000, dtype=torch.float32), in_a_room(seconds=12).sum(0)
    left, right = torch.cat([lead, music], 1)
    paths = saved(tmp_path, (left, 8000), (right[:-1], 8000))
    assert "offset" not in cli("separate", *paths, "--together", "--method=ilrma", "--start=31", "--out", tmp_path)
