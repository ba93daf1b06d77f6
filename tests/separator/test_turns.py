"""Conversations on a stereo recorder: counting the talkers, their activity, and the labels."""

import pytest
import torch
from support import cli, hiss, in_turns, read, refusal, round_a_table, snr, voices

from lightning_posm import PoSMIDLMA, Separator, audio
from lightning_posm.bss import STFT, places
from lightning_posm.bss.sources import Activity
from lightning_posm.evaluation import metrics
from lightning_posm.recording import Waveform

RATE = 16000
SPANS = [[(4.2, 7), (11, 13)], [(0, 4.5)], [(7.5, 11.2)]]


@pytest.fixture(scope="module")
def chat(real_data):
    """Images (talkers, mics, samples)."""
    return round_a_table(in_turns(voices(real_data), SPANS, 14))[:, -2:]


def test_a_meeting_is_counted_separated_and_labelled_in_the_order_of_speaking(chat, tmp_path):
    audio.write_wav(tmp_path / "our meeting.wav", chat.sum(0) + hiss(chat[0], -65), RATE)
    assert "Found 3 talkers" in cli("separate", tmp_path / "our meeting.wav", "--labels", "--out", tmp_path)
    folder, names = tmp_path / "our meeting", ["speech-2", "speech", "speech-3"]
    assert min(snr(read(folder / f"{name}.wav")[0], image[0]) for name, image in zip(names, chat, strict=True)) > 14
    expected = sorted((*span, name) for name, spans in zip(names, SPANS, strict=True) for span in spans)
    labels = [line.split("\t") for line in (folder / "activity.txt").read_text().splitlines()]
    turns = [line.split(" ") for line in (folder / "activity.rttm").read_text().splitlines()]
    for (start, end, name), label, turn in zip(expected, labels, turns, strict=True):
        assert [float(each) for each in label[:2]] == pytest.approx([start, end], abs=0.7)
        assert (label[2], turn[:4], turn[7], len(turn)) == (name, ["SPEAKER", "our_meeting", "1", label[0]], name, 10)
        assert float(turn[3]) + float(turn[4]) == pytest.approx(float(label[1]), abs=2e-3)


def test_a_fan_makes_no_talker(chat, real_data):
    fan = round_a_table(torch.cat([torch.zeros(3, chat.shape[-1]), hiss(chat[0, :1], -35)]))[3, -2:]
    assert len(places.find_places(places.spectrogram(chat.sum(0) + fan, RATE)).covariances) == 3


def test_somebody_who_speaks_once_in_a_long_take_has_a_place(real_data):
    spans = [
        [(n, n + 3) for n in range(0, 400, 8)],
        [(n + 4, n + 7) for n in range(0, 400, 8) if n != 328],
        [(331, 336)],
    ]
    images = round_a_table(audio.resample(in_turns(voices(real_data), spans, 400), RATE, 8000), rate=8000)[:, -2:]
    surveyed = Separator.pretrained(["speech"] * 3).survey(Waveform(images.sum(0) + hiss(images[0], -65), 8000))
    for talker, start in enumerate((392, 396, 332)):
        shares = surveyed.talkers.shares(
            places.spectrogram(images.sum(0)[:, start * 8000 :][:, :24000] / surveyed.level, 8000)
        )
        assert shares.sum(1).argmax() == talker
    assert any(331 * 4 < segment < 336 * 4 for stretch in surveyed.stretches(40) for segment in stretch)


def test_turns_keep_their_sum_at_every_microphone_and_have_a_gradient(chat):
    mixture = audio.resample(chat[:2].sum(0)[:, : 7 * RATE], RATE, 22050).requires_grad_()
    separator = Separator.pretrained(["host", "guest"])
    images = separator(mixture, 22050, images=True)
    assert torch.allclose(images.sum(0), mixture, atol=1e-4)
    assert not images[1, :, : 3 * 22050].any()
    assert torch.autograd.grad(images[0].square().sum(), mixture)[0].isfinite().all()


def test_activity_alone_separates_more_talkers_than_microphones(chat):
    stft, models = STFT(2048, 1024), {"spatial": "full_rank", "source_model": Activity()}
    stems = stft.inverse(
        PoSMIDLMA([None] * 3, n_outer=4, n_inner=3, stft=stft, **models)(stft(chat.sum(0))), chat.shape[-1]
    )
    assert metrics.snr(metrics.best_order(stems, chat[:, 0]), chat[:, 0]).min() > 8


def test_a_stem_that_only_holds_leaks_has_no_activity_and_bad_stems_are_refused():
    loud = hiss(torch.zeros(80_000), -20) * (torch.arange(80_000) // 16_000 % 3 == 1)
    activity = Separator.blind().activity(torch.stack([loud, 0.01 * loud]), 8000)
    assert activity == [[pytest.approx((2, 4), abs=0.11), pytest.approx((8, 10), abs=0.11)], []]
    with pytest.raises(ValueError, match="one item at a time"):
        Separator.blind().activity(torch.ones(2, 2, 8000), 8000)


def test_peoples_names_are_refused_with_the_word_for_a_talker(tmp_path):
    assert "say speech" in refusal("separate", tmp_path / "take.wav", "--sources=anna,ben", "--out", tmp_path)
