"""Players who sway, against a source that really moves through a simulated room."""

import numpy as np
import pytest
import torch
from scipy.signal import coherence
from support import noise, relative_error

from lightning_posm.data import simulation, swaying
from lightning_posm.data.rooms import convolve

RATE = 8000


def responses_at(offsets):
    microphones = [((2.9, 2, 1.5), None), ((3.1, 2, 1.5), None)]
    return simulation.simulate((6, 5, 3), 0.25, microphones, [(2.2 + x, 3.2, 1.4) for x in offsets], RATE, 12)


def incoherence(images):
    """What no fixed filter predicts of one microphone from the other, in dB, around 500 Hz and around 2 kHz."""
    hertz, found = coherence(*images.numpy(), RATE, nperseg=8192)
    return np.array([10 * np.log10(1 - found[abs(hertz - each) < each / 3].mean()) for each in (500, 2000)])


def test_a_changing_delay_gives_the_tone_that_it_should():
    time = torch.arange(4000, dtype=torch.float64)
    delays = 3.3 * torch.sin(time / 300)
    assert (
        relative_error(swaying.delayed(torch.sin(0.3 * time), delays)[9:-9], torch.sin(0.3 * (time - delays))[9:-9])
        < 1e-3
    )


def test_the_smallest_sway_changes_nothing():
    part, responses = noise(1, RATE, dtype=torch.float32), responses_at([0])
    images = swaying.swayed(part, responses, np.full((1, 2), 1e-7), RATE, np.random.default_rng(0))
    assert relative_error(images, convolve(part, responses)[0]) < 1e-4


@pytest.mark.parametrize("metres", [0.04, 0.12])
def test_a_pair_loses_as_much_coherence_as_with_a_source_that_moves(metres):
    part, offsets = noise(1, 24 * RATE, dtype=torch.float32), np.linspace(-metres, metres, 25)
    path = sum(np.sin(2 * np.pi * hertz * np.arange(24 * RATE) / RATE) for hertz in (0.08, 0.3)) * metres / 2
    shares = (1 - abs(path - offsets[:, None]) / np.diff(offsets)[0]).clip(0)
    moved = convolve(part * torch.from_numpy(shares).float(), responses_at(offsets)).sum(0)
    made = [
        incoherence(swaying.swayed(part, responses_at([0]), np.full((1, 2), metres), RATE, np.random.default_rng(seed)))
        for seed in range(6)
    ]
    assert np.mean(made, 0) == pytest.approx(incoherence(moved), abs=2.5)
