"""How much of the full-band network's change reaches an array's stems."""

import pytest
import torch

from lightning_posm.separator.moderation import LEAST_SHARE, moderated


def stems_and_exchange(size):
    """Three stems, and a change that moves sound between the first and the last."""
    generator = torch.Generator().manual_seed(0)
    stems = torch.randn(2, 3, 20, 30, dtype=torch.complex128, generator=generator)
    moved = size * torch.randn(2, 1, 20, 30, dtype=torch.complex128, generator=generator)
    return stems, moved * torch.tensor([1, 0, -1])[:, None, None]


@pytest.mark.parametrize(
    ("is_kit", "size", "share"),
    [
        ([False, False, False], 3, LEAST_SHARE),
        ([False, True, False], 3, LEAST_SHARE),
        ([False, False, True], 1e-3, LEAST_SHARE),
        ([False, False, True], 3, 1),
        ([True, True, True], 3, 1),
    ],
)
def test_only_a_large_change_to_a_kit_is_taken_whole(is_kit, size, share):
    stems, change = stems_and_exchange(size)
    result = moderated(stems, stems + change, is_kit)
    assert (result - stems - share * change).norm() < 0.01 * change.norm()
    torch.testing.assert_close(result.sum(1), stems.sum(1))


def test_silence_stays_silent_and_has_a_gradient():
    stems = torch.zeros(1, 2, 4, 5, dtype=torch.complex64, requires_grad=True)
    result = moderated(stems, 2 * stems, [False, True])
    result.real.sum().backward()
    assert not result.any()
    assert stems.grad.isfinite().all()
