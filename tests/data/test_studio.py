"""Studio effects on training stems."""

import numpy as np
import pytest
import torch
from support import noise, relative_error

from lightning_posm.data import effects

RATE = 16000
SECONDS = torch.arange(4 * RATE) / RATE


def test_every_production_differs_and_keeps_the_level_and_silence():
    stem = 0.01 * noise(len(SECONDS), dtype=torch.float32)
    for instrument in ("vocals", "guitar"):
        produced = effects.produce(stem, instrument, 1, RATE, np.random.default_rng(0))
        assert produced.std() == pytest.approx(float(stem.std()), rel=1e-4)
        assert relative_error(produced, stem) > 0.3
        assert not effects.produce(0 * stem, instrument, 1, RATE, np.random.default_rng(0)).any()
    assert torch.equal(effects.produce(stem, "bass", 0, RATE, np.random.default_rng(0)), stem)


def test_compression_brings_a_quiet_passage_up():
    stem = noise(len(SECONDS), dtype=torch.float32) * torch.where(SECONDS < 2, 1, 0.1)
    loud, quiet = effects.compress(stem, RATE, np.random.default_rng(0)).chunk(2)
    assert 0.15 < quiet.std() / loud.std() < 0.7


@pytest.mark.parametrize("distort", [effects.saturate, effects.overdrive])
def test_distortion_adds_odd_harmonics(distort):
    spectrum = torch.fft.rfft(distort(1.4 * torch.sin(2 * torch.pi * 200 * SECONDS), RATE, np.random.default_rng(0)))
    first, second, third = spectrum[[800, 1600, 2400]].abs()
    assert third > 0.01 * first > 10 * second


def test_reverberation_follows_the_dry_sound():
    response = effects.reverberate(torch.eye(1, len(SECONDS))[0].roll(RATE), RATE, np.random.default_rng(0))
    before, direct, after = response.tensor_split([RATE, RATE + 1])
    assert before.norm() < 1e-4
    assert direct == pytest.approx(1, abs=0.05)
    assert 0.1 < after.norm() < 0.8
