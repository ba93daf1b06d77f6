"""Close tracks that have no player of their own, and bleed that comes late or from a reference."""

import subprocess

import numpy as np
import pytest
import torch
from support import REPO, cli, hiss, in_turns, read, round_a_table, snr, voices
from torch.nn.functional import pad

from lightning_posm import BleedRemover, audio
from lightning_posm.audio.blocks import BLOCK, with_delayed_copies
from lightning_posm.data.kits import load_kits
from lightning_posm.recording import Waveform

RATE = 16000
SPANS = [[(0, 3), (9, 11)], [(3, 6), (11, 13)], [(6, 9), (13, 14)]]


@pytest.fixture(scope="module")
def table(real_data):
    """What three talkers' microphones and a main pair hear, and each talker in their own."""
    images = round_a_table(in_turns(voices(real_data), SPANS, 14))
    return images.sum(0) + hiss(images[0], -80), images[range(3), range(3)]


def clean(names, tracks):
    return BleedRemover.pretrained(names)(tracks, RATE)


def test_a_main_pair_comes_back_unchanged_under_any_name_and_harms_nobody(table, caplog):
    tracks, own = table
    cleaned = clean(["speech"] * 4 + [None], tracks)
    assert torch.equal(cleaned[3:], tracks[3:])
    assert snr(cleaned[:3], own) > snr(tracks[:3], own) + 10
    assert "Channel 3 hears only the other tracks' players" in caplog.text
    assert "doubtful" not in caplog.text


def test_a_bass_has_a_player_though_most_of_its_tracks_bands_hold_only_bleed(real_data, monkeypatch):
    """By their levels alone, six of these ten basses would be taken for absent."""
    monkeypatch.syspath_prepend(REPO / "scripts")
    from scenes.field import Clip

    takes = [clip.close() for clip in Clip.all(real_data, "train")[:10]]
    remover = BleedRemover.pretrained(takes[0].names)
    assert sum(1 in remover.survey(Waveform(take.mixture, take.rate)).main for take in takes) >= 9


def test_a_vocal_microphone_that_only_hears_the_kit_takes_nothing_from_it(real_data, caplog):
    (kit,) = load_kits([real_data / "kits/muldjord"], RATE)
    beat = 0.05 * kit.play(1, 8 * RATE, np.random.default_rng(1))[0].sum(0)
    voice = voices(real_data)[0][: 8 * RATE]
    tracks = torch.stack([beat[4] + 0.1 * voice.roll(60), voice + 0.1 * beat[6], beat[2]])
    with_it, without = clean(["overhead", "vocals", "drummer vox"], tracks), clean(["overhead", "vocals"], tracks[:2])
    assert torch.equal(with_it[2], tracks[2])
    assert snr(with_it[0], beat[4]) > snr(without[0], beat[4]) - 1
    assert "drummer vox is doubtful" not in caplog.text


def test_every_channel_of_a_voice_is_cleaned_and_each_guest_is_a_person(table):
    tracks, own = table
    cleaned = clean(["guest"] * 4, tracks[[0, 0, 1, 2]] * torch.tensor([[1], [0.5], [1], [1]]))
    for result, n, gain in zip(cleaned, (0, 0, 1, 2), (1, 0.5, 1, 1), strict=True):
        assert snr(result / gain, own[n]) > snr(tracks[n], own[n]) + 8


@pytest.mark.parametrize("delays", [(0.3, None), (0.1, 0.45), (-0.12, 0.12)], ids=["a call", "an echo", "an offset"])
def test_bleed_is_removed_however_late_it_comes(real_data, delays):
    images = round_a_table(in_turns(voices(real_data), [[(0, 3), (6, 9)], [(3, 6), (8, 12)]], 12))
    own = images[[0, 1], [0, 1]]
    bleed = [
        pad(images[1 - n, n], (round(at * RATE), -round(at * RATE))) if at else 0 * own[0]
        for n, at in enumerate(delays)
    ]
    tracks = own + torch.stack(bleed) + hiss(own, -80)
    cleaned = clean(["speech", "speech"], tracks)
    assert snr(cleaned[0], own[0]) > snr(tracks[0], own[0]) + 10
    assert snr(cleaned[1], own[1]) > min(30, snr(tracks[1], own[1]) + 10)


def test_delayed_copies_run_across_blocks():
    ramp = torch.arange(1.0, 2 * BLOCK + 50)[None]
    copies = torch.cat(list(with_delayed_copies(ramp.split(1000, 1), [(0, 700), (0, -90)])), 1)
    assert torch.equal(copies, torch.cat([ramp, pad(ramp, (700, -700)), pad(ramp, (-90, 90))]))


def test_a_click_is_taken_out_and_stays_as_it_is(real_data):
    click = hiss(torch.zeros(8 * RATE), -10) * (torch.arange(8 * RATE) % 8000 < 200)
    images = round_a_table(torch.stack([voices(real_data)[0][: 8 * RATE], click]))[:, 0]
    cleaned = clean(["vocals", "click"], torch.stack([images.sum(0), click]))
    assert snr(cleaned[0], images[0]) > snr(images.sum(0), images[0]) + 6
    assert torch.equal(cleaned[1], click)


@pytest.mark.parametrize("same_files", [False, True])
def test_a_file_that_loses_samples_is_followed(table, tmp_path, same_files):
    tracks, own = table

    def cut(signal):
        return torch.cat([signal[: 7 * RATE], signal[7 * RATE + 3001 :]])

    (tmp_path / "take").mkdir()
    for name, track in zip(("Anna", "Tom", "Kit"), (tracks[0], cut(tracks[1]), tracks[2]), strict=True):
        audio.write_wav(tmp_path / f"take/{name}.wav", track, RATE)
    printed = cli("debleed", tmp_path / "take", "--labels", "--out", tmp_path / "out", *["--same-files"] * same_files)
    assert "Tom.wav has lost 0.188 s" in printed
    assert "dBFS before" in printed
    result = read(tmp_path / "out/Tom.wav")[0]
    assert len(result) == 14 * RATE - 3001 * same_files
    assert snr(result[-6 * RATE :], own[1, -6 * RATE :]) > snr(tracks[1, -6 * RATE :], own[1, -6 * RATE :]) + 8
    speakers = [line.split()[2] for line in (tmp_path / "out/activity.txt").read_text().splitlines()]
    assert speakers[:5] == ["Anna", "Tom", "Kit", "Anna", "Tom"]


def test_debleed_reads_all_audio_tracks_of_a_video(table, ffmpeg, tmp_path):
    tracks, own = table
    files = [ffmpeg(track[: 7 * RATE].expand(2, -1), f"{n}.flac") for n, track in enumerate(tracks[:2])]
    inputs = [word for file in files for word in ("-i", file)]
    subprocess.run(
        ["ffmpeg", "-v", "error", *inputs, *"-map 0 -map 1 -c:a copy".split(), tmp_path / "show.mkv"], check=True
    )
    cli("debleed", tmp_path / "show.mkv", "--tracks=host,host,guest,guest", "--out", tmp_path / "out")
    assert (
        snr(read(tmp_path / "out/host-2.wav")[0, : 6 * RATE], own[0, : 6 * RATE])
        > snr(tracks[0, : 6 * RATE], own[0, : 6 * RATE]) + 6
    )
    assert "Left out 1 of the audio tracks" in audio.AudioFile(tmp_path / "show.mkv").notices[0]
