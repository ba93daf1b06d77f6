"""The full-band network's cues that need no training: blocking filters, and predicted leakage."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import noise

from lightning_posm.networks.full_band_features import (
    ENVELOPE_BIAS,
    blocked,
    blocking_filters,
    lower_envelope,
    predict_leakage,
)


@given(st.integers(0, 10_000))
def test_a_blocking_filter_is_the_generalised_eigenvector_of_the_smaller_eigenvalue(seed):
    factors = noise(2, 2, 3, seed=seed)
    own, others = covariances = factors @ factors.mH
    entries = [torch.stack([c[0, 0].real, c[1, 1].real, c[0, 1].real, c[0, 1].imag])[:, None] for c in covariances]
    row = blocking_filters(*entries)[:, 0].numpy()
    expected = scipy.linalg.eigh(own, others)[1][:, 0].conj() * float(others[0, 0].real) ** 0.5
    assert np.allclose(np.outer(row, row.conj()), np.outer(expected, expected.conj()), rtol=1e-6, atol=1e-9)


def test_one_of_three_sources_is_cancelled_and_the_others_keep_their_level():
    """Each plays alone for a third of the frames, and its stem holds a third of the others."""
    is_playing = torch.eye(3).repeat_interleave(200, 1)
    images = noise(3, 2, 1, 20, seed=1) * (noise(3, 600, 20) * is_playing[..., None])[:, None]
    pair = images.sum(0)
    left = blocked(pair, 0.3 * pair[0] + 0.7 * images[:, 0]).abs().square()
    heard, own = pair[0].abs().square(), is_playing[..., None]
    assert ((left * own).sum(1) / (heard * own).sum(1)).median() < 1e-2
    assert ((left * (1 - own)).sum(1) / (heard * (1 - own)).sum(1)).median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("second", [0, 1])
def test_silence_and_identical_microphones_give_finite_signals(second):
    pair = torch.stack([noise(9, 5), second * noise(9, 5)]).to(torch.complex64)
    for each in (pair, 0 * pair):
        assert blocked(each, each[0] * torch.tensor([0.3, 0.7])[:, None, None]).isfinite().all()


@pytest.mark.parametrize("n_frames", [397, 3000])
def test_leakage_is_learned_from_the_rests_of_a_player_who_mostly_plays(n_frames):
    references = noise(3, n_frames, 6, dtype=torch.float64).exp()
    gains = torch.linspace(0.01, 0.2, 6)
    leakage = gains * references[0]
    plays = torch.arange(n_frames) % 232 >= 56
    stem = leakage + 5 * plays[:, None] * references[2]
    found = predict_leakage(stem[None], references, torch.tensor([[1.0, 1, 0]], dtype=torch.float64))
    assert (10 * (found.power[0] / leakage).log10()).abs().median() < 1
    assert found.resting.mean() == pytest.approx(0.24, abs=0.06)


@pytest.mark.parametrize("n_frames", [400, 403])
def test_the_lower_envelope_leaves_out_a_syllable_and_follows_a_lasting_sound(n_frames):
    powers = torch.ones(1, n_frames, 9)
    powers[:, 60:80] = powers[:, 200:] = 100
    envelope = lower_envelope(powers) / ENVELOPE_BIAS
    assert envelope.shape == powers.shape
    assert envelope[:, :190].numpy() == pytest.approx(1, rel=1e-4)
    assert envelope[:, 210:].numpy() == pytest.approx(100, rel=1e-4)
