"""Effects on training stems."""

from itertools import combinations

import numpy as np
import pytest
import torch
from support import noise, relative_error

from lightning_posm.data import effects

RATE = 16000
SECONDS = torch.arange(4 * RATE) / RATE


def applied(effect, stem):
    return effect(stem[None], RATE, np.random.default_rng(0))[0]


def test_every_production_differs_and_keeps_the_level_and_silence():
    stems, is_amplified = 0.01 * noise(len(SECONDS), dtype=torch.float32).expand(3, -1), np.array([0, 0, 1], bool)
    produced = effects.produce(stems, is_amplified, 1, RATE, np.random.default_rng(0))
    assert torch.allclose(produced.std(1), stems.std(1), rtol=1e-4)
    assert min(relative_error(*pair) for pair in combinations([stems[0], *produced], 2)) > 0.3
    assert not effects.produce(0 * stems, is_amplified, 1, RATE, np.random.default_rng(0)).any()
    assert relative_error(effects.produce(stems, is_amplified, 0, RATE, np.random.default_rng(0)), stems) < 1e-6


def test_compression_brings_a_quiet_passage_up():
    stem = noise(len(SECONDS), dtype=torch.float32) * torch.where(SECONDS < 2, 1, 0.1)
    loud, quiet = applied(effects.compress, stem).chunk(2)
    assert 0.15 < quiet.std() / loud.std() < 0.7


@pytest.mark.parametrize("distort", [effects.saturate, effects.overdrive])
def test_distortion_adds_odd_harmonics(distort):
    spectrum = torch.fft.rfft(applied(distort, 1.4 * torch.sin(2 * torch.pi * 200 * SECONDS)))
    first, second, third = spectrum[[800, 1600, 2400]].abs()
    assert third > 0.01 * first > 10 * second


def test_reverberation_follows_the_dry_sound():
    response = applied(effects.reverberate, torch.eye(1, len(SECONDS))[0].roll(RATE))
    before, direct, after = response.tensor_split([RATE, RATE + 1])
    assert before.norm() < 1e-4
    assert direct == pytest.approx(1, abs=0.05)
    assert 0.1 < after.norm() < 0.8
