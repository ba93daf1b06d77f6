"""`Separator` on padded batches, as a front end gets them."""

import pytest
import torch
from support import hiss, in_a_room, relative_error

from lightning_posm import InputError, Separator

SOURCES = ["vocals", "drums"]


@torch.no_grad()
def test_an_item_is_separated_as_it_would_be_alone_whatever_pads_it():
    mixture, separator = in_a_room(seconds=4).sum(0), Separator.pretrained(SOURCES)
    padded = torch.cat([mixture[:, :20000], hiss(mixture[:, 20000:], 0)], 1)
    stems = separator(torch.stack([mixture, padded]), 8000, lengths=torch.tensor([32000, 20000]))
    assert relative_error(stems[1, :, :20000], separator(mixture[:, :20000], 8000)) < 1e-4
    assert relative_error(stems[0], separator(mixture, 8000)) < 1e-4
    assert not stems[1, :, 20000:].any()


@pytest.mark.parametrize("options", [{}, {"images": True}, {"minus": "vocals"}, {"ref_mic": 1}])
def test_silent_short_and_dead_items_get_finite_stems_and_gradients(options, caplog):
    mixture, separator = in_a_room(seconds=2).sum(0), Separator.pretrained(SOURCES, n_outer=2, nmf_warmup=1)
    dead, copied = mixture * torch.tensor([[0.0], [1.0]]), mixture[[0, 0]]
    batch = torch.stack([0 * mixture, mixture, mixture, mixture, dead, copied]).requires_grad_()
    stems = separator.requires_grad_()(batch, 8000, lengths=[16000, 16000, 300, 0, 16000, 16000], **options)
    stems.square().sum().backward()
    gradients = [each.grad for each in (batch, *separator.parameters()) if each.grad is not None]
    assert all(each.isfinite().all() for each in (stems, *gradients))
    assert sum(bool(each.any()) for each in gradients) > 50
    assert relative_error(stems[4].sum(0), dead if stems.ndim == 4 else dead[1]) < 1e-6
    assert [n for n in range(6) if f"Item {n} of the batch" in caplog.text] == [0, 2, 3, 4, 5]


@torch.no_grad()
def test_images_keep_a_microphone_that_is_dead_in_one_item():
    mixture = in_a_room(seconds=2, n_mics=3).sum(0)
    batch = torch.stack([mixture, mixture * torch.tensor([[1.0], [0.0], [1.0]])])
    images = Separator.blind(n_outer=1)(batch, 8000, images=True)
    assert relative_error(images.sum(1), batch) < 1e-4


def test_a_batch_of_silence_still_has_a_gradient_and_one_recording_is_still_refused():
    separator = Separator.pretrained(SOURCES).requires_grad_()
    separator(torch.zeros(2, 2, 16000), 8000).sum().backward()
    with pytest.raises(InputError, match="silent"):
        separator(torch.zeros(2, 16000), 8000)
    with pytest.raises(InputError, match="mono"):
        separator(torch.ones(2, 1, 16000), 8000)


@pytest.mark.parametrize("lengths", [[16000], [16000, 16001], [-1, 5], [1.0, 0.5]])
def test_lengths_that_do_not_fit_are_refused(lengths):
    with pytest.raises(InputError, match="lengths"):
        Separator.blind()(torch.ones(2, 2, 16000), 8000, lengths=lengths)
