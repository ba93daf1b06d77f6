"""Channels of no use, and damage."""

import pytest
import torch
from support import hiss, read, relative_error, snr

from lightning_posm import InputError, Separator
from lightning_posm.recording import MicrophoneArray, Waveform, survey

RATE = 16000


def surveyed(*channels, n_sources=2, **options):
    return survey(Waveform(torch.stack(channels), RATE), MicrophoneArray(n_sources, **options))


def timecode(like):
    """A square wave that changes at the start of each bit, and in the middle of each 1."""
    bits = hiss(like[:80], 0).gt(0).repeat(len(like) // 80)
    halves = torch.stack([torch.ones_like(bits), bits], 1).flatten().cumsum(0) % 2
    return 0.2 * halves[torch.arange(len(like)) * 4800 // RATE] - 0.1


def dying(channel, share):
    return torch.cat([channel[: int(share * len(channel))], hiss(channel[int(share * len(channel)) :], -85)])


def hum(like):
    return sum(0.02 / n * torch.sin(torch.arange(len(like)) * (2 * torch.pi * 50 * n / RATE)) for n in (1, 2, 3, 5))


SPARE = {
    "faint hiss": lambda a, b, c: hiss(a, -60),
    "loud hiss": lambda a, b, c: hiss(a, -20),
    "hum": lambda a, b, c: hum(a) + hiss(a, -70),
    "timecode": lambda a, b, c: timecode(a),
    "click": lambda a, b, c: hiss(a, -10) * (torch.arange(len(a)) % 7000 < 100),
    "dies early": lambda a, b, c: dying(c, 0.2),
    "dies late": lambda a, b, c: dying(c, 0.8),
    "mono mix": lambda a, b, c: 0.5 * (a + b) + hiss(a, -100),
}


@pytest.mark.parametrize("clip", [1, 3])
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("kind", SPARE)
def test_a_spare_track_is_left_out_by_name(play, kind, place, clip):
    channels = list(play(clip=clip).sum(0))
    channels.insert(place, SPARE[kind](*channels))
    result = surveyed(*channels[:3])
    assert result.channels == [n for n in range(3) if n != place]
    assert [f"channel {place} " in notice for notice in result.notices] == [True]


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [2, 3, 4, 0, 1]])
def test_a_recorders_mix_is_left_out_and_its_tracks_stay(play, order):
    tracks = play().sum(0)
    mix = torch.tensor([[0.8, 0.4, 0.1], [0.1, 0.4, 0.9]]) @ tracks
    result = surveyed(*(torch.cat([mix, tracks])[order] * 2**15).round() / 2**15)
    assert sorted(order[n] for n in result.channels) == [2, 3, 4]
    assert len(result.notices) == 2


@pytest.mark.parametrize("gain", [1, -0.25, 0.1])
def test_a_safety_copy_is_no_second_microphone(play, gain):
    a, b, _ = play().sum(0)
    assert surveyed(a, gain * a + hiss(a, -93), b).channels == [0, 2]
    with pytest.raises(InputError, match="a copy"):
        surveyed(a, gain * a + hiss(a, -93))


@pytest.mark.parametrize(
    ("name", "options"), [("a.m4a", "-b:a 64k"), ("a.mp3", "-b:a 96k -joint_stereo 0"), ("a.ogg", "")]
)
def test_a_codec_neither_hides_dual_mono_nor_makes_it(play, ffmpeg, name, options):
    a, b, _ = play().sum(0)
    with pytest.raises(InputError, match="a copy"):
        surveyed(*read(ffmpeg(torch.stack([a + hiss(a, -85), a + hiss(a, -85, 1)]), name, options)))
    assert surveyed(*read(ffmpeg(torch.stack([a, b]), name, options))).notices == ()


def test_the_chosen_reference_is_never_dropped_in_silence(play):
    a, b, _ = play().sum(0)
    with pytest.raises(InputError, match="reference microphone 2 holds only a steady noise"):
        surveyed(a, b, hiss(a, -40), ref_mic=2)


def test_no_benchmark_mixture_gets_a_notice(benchmark_mixtures):
    for mixture in benchmark_mixtures:
        assert survey(Waveform(mixture["images"].sum(0), 8000), MicrophoneArray(2)).notices == ()


def test_a_spike_costs_only_its_own_moment(play, caplog):
    images, separate = play()[:, :2], Separator.blind(n_outer=3)
    spiked, elsewhere = images.sum(0).index_put((torch.tensor(1), torch.tensor(RATE)), torch.tensor(-40.0)), 3 * RATE
    clean, stems = (separate(x, RATE) for x in (images.sum(0), spiked))
    assert snr(stems[:, elsewhere:], clean[:, elsewhere:]) > 15
    assert relative_error(stems.sum(0), spiked[0]) < 1e-4
    assert "Channel 1 has a spike, first at 1 s" in caplog.text


@pytest.mark.parametrize("gain", [1, 0.3])
def test_clipping_is_reported_and_kept_out_of_the_fit(play, gain):
    mixture = play(seconds=20).sum(0)[:2]
    rail = mixture.abs().quantile(0.9995)
    result = surveyed(*gain * (mixture / rail).clamp(-1, 1))
    assert "Channel 0 is clipped" in result.notices[0]
    assert result.damaged == set(((mixture.abs() >= rail).any(0).nonzero()[:, 0] // (RATE // 4)).tolist())


def test_a_safety_copy_takes_a_clipped_channels_place(play):
    loud = 8 * play().sum(0)[:2]
    result = surveyed(*loud.clamp(-1, 1), *loud / 10 + hiss(loud, -110))
    assert (result.channels, result.damaged) == ([2, 3], set())
    assert relative_error(torch.cat(list(result.blocks(RATE)), 1) * result.level, loud) < 1e-2
    assert "Channel 0 is clipped: using its safety copy, channel 2." in result.notices
