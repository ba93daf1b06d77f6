"""The microphones that stand around a kit in training."""

import numpy as np
import pytest
import torch

from lightning_posm.data.kits import CORNERS, LONGEST_DELAY, SetUp

RATE = 8000
HERTZ = torch.arange(RATE // 2 + 1.0)


def set_up(colour=0.0, peak=0.0):
    """One microphone, which may hear one mode ring at 200 Hz."""
    return SetUp(np.zeros((1, len(CORNERS))) + colour, np.array([[200.0]]), np.array([[4.0]]), np.array([[peak]]))


def response(**options):
    return set_up(**options).response(HERTZ, np.random.default_rng(0))[0]


def test_a_plain_microphone_hears_a_piece_within_the_longest_delay():
    plain = response()
    assert torch.allclose(plain.abs(), plain.abs()[0])
    assert 0 < torch.fft.irfft(plain).argmax() <= LONGEST_DELAY * RATE


def test_a_colour_is_a_gain_in_decibels_at_its_frequencies():
    gain = (response(colour=np.where(CORNERS > 1000, -20.0, 0.0)) / response()).abs()
    assert gain[[500, 3000]].tolist() == pytest.approx([1, 0.1], rel=1e-4)


def test_a_drum_rings_at_its_pitch_and_dies_away_as_its_width_says():
    added = response(peak=3.0) / response() - 1
    assert added.abs().argmax() == 200
    assert added[200] == pytest.approx(3, rel=1e-4)
    first, second = torch.fft.irfft(added)[400:1200].view(2, 400).norm(dim=1)
    assert second / first == pytest.approx(np.exp(-2 * np.pi * 4 * 400 / RATE), rel=0.01)
