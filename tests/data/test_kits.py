"""Beats on drum kits, and the microphones that stand around them in training."""

import numpy as np
import pytest
import torch

from lightning_posm.data import kits

RATE = 8000
HERTZ = torch.arange(RATE // 2 + 1.0)


def test_a_microphone_hears_a_piece_within_the_longest_delay(monkeypatch):
    monkeypatch.setattr(kits, "RINGING_SHARE", 0)
    spectra = torch.zeros(1, 3, 1, 8, len(HERTZ), dtype=torch.complex64)
    delays = torch.fft.irfft(kits.microphone_responses(spectra, RATE, np.random.default_rng(0))).argmax(-1)
    assert 0 < delays.float().mean() < delays.max() <= kits.LONGEST_DELAY * RATE


def test_a_drum_rings_at_its_pitch_and_dies_away_as_its_width_says(monkeypatch):
    for name, value in {"MODES": np.ones(1), "RINGING_DB": (20, 20), "MODE_WIDTHS": (4, 4)}.items():
        monkeypatch.setattr(kits, name, value)
    added, nothing = kits.ringing(np.array([True, False]), HERTZ, np.random.default_rng(0)) - 1
    assert not nothing.any()
    assert 55 < added.abs().argmax() < 255
    assert added.abs().max() == pytest.approx(10, rel=0.02)
    first, second = torch.fft.irfft(added)[400:2000].view(2, 800).norm(dim=1)
    assert second / first == pytest.approx(np.exp(-2 * np.pi * 4 * 800 / RATE), rel=0.05)


def test_each_stroke_sounds_on_its_own_drum_at_its_time_and_level(monkeypatch):
    monkeypatch.setattr(kits, "_beat", lambda *_: [(0.5, "kick", 0.0), (1.5, "kick", -20.0), (1.0, "ride", 0.0)])
    monkeypatch.setattr(kits, "RINGING_SHARE", 0)
    kit = kits.Kit(torch.eye(1, 2000).roll(100)[None], {"kick": [0], "ride": [0]}, RATE)
    for beat in kit.play(2, 2 * RATE, np.random.default_rng(0))[:, :, 0]:
        kick, *others, cymbals = beat.view(5, 4, -1).norm(dim=-1)
        assert not torch.stack(others).any()
        assert (kick / kick.max()).tolist() == pytest.approx([0, 1, 0, 0.1], abs=1e-3)
        assert (cymbals / cymbals.max()).tolist() == pytest.approx([0, 0, 1, 0], abs=1e-3)
