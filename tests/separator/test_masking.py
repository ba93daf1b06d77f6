"""How much of the full-band network's change reaches an array's stems."""

import pytest
import torch

from lightning_posm.networks.full_band import SAMPLE_RATE, TRANSFORM
from lightning_posm.separator.masking import blend_masks
from lightning_posm.weights import Tuning, storage

LEAST_SHARE, MOST_OF_A_BAND = 0.2, 0.6
TUNING = Tuning(
    least_mask_share=LEAST_SHARE,
    crowded_mask_share=MOST_OF_A_BAND,
    large_correction=0.012,
    low_sources=["bass"],
    low_hertz=[129.2, 215.3],
)


def stems_and_exchange(size, n_sources=2):
    """Stems, and a change that moves sound between the first and the last."""
    generator = torch.Generator().manual_seed(0)
    stems = torch.randn(2, n_sources, 20, 30, dtype=torch.complex128, generator=generator)
    moved = size * torch.randn(2, 1, 20, 30, dtype=torch.complex128, generator=generator)
    return stems, moved * torch.linspace(1, -1, n_sources)[:, None, None]


@pytest.mark.parametrize(
    ("size", "n_sources", "share"), [(1e-3, 2, LEAST_SHARE), (1e-3, 3, LEAST_SHARE), (3, 2, 1), (3, 3, MOST_OF_A_BAND)]
)
def test_only_a_large_change_to_a_pair_is_taken_whole(size, n_sources, share):
    stems, change = stems_and_exchange(size, n_sources)
    result = blend_masks(stems, stems + change, ["vocals"] * stems.shape[1], TUNING)
    assert (result - stems - share * change).norm() < 0.01 * change.norm()
    torch.testing.assert_close(result.sum(1), stems.sum(1))


def test_a_bass_holds_the_change_back_only_in_its_own_range():
    stems, change = stems_and_exchange(3)
    result = blend_masks(stems, stems + change, ["bass"] * stems.shape[1], TUNING)
    shares = (result - stems).flatten(0, 2).norm(dim=0) / change.flatten(0, 2).norm(dim=0)
    hertz = torch.arange(len(shares)) * SAMPLE_RATE / TRANSFORM.n_fft
    assert shares[hertz < 130].tolist() == pytest.approx([LEAST_SHARE] * 7)
    assert shares[hertz > 215].min() > 0.99
    assert shares.diff().abs().max() < 0.25
    torch.testing.assert_close(result.sum(1), stems.sum(1))


def test_silence_stays_silent_and_has_a_gradient():
    stems = torch.zeros(1, 2, 4, 5, dtype=torch.complex64, requires_grad=True)
    result = blend_masks(stems, 2 * stems, ["bass"] * stems.shape[1], TUNING)
    result.real.sum().backward()
    assert not result.any()
    assert stems.grad.isfinite().all()


def test_a_neutral_tuning_and_that_of_the_speech_model_take_the_whole_change():
    stems, change = stems_and_exchange(1e-3, 3)
    for tuning in (Tuning(), storage.load_model(storage.BUNDLED_SPEECH).info.tuning):
        assert torch.equal(blend_masks(stems, stems + change, ["bass", "speech", "rest"], tuning), stems + change)
