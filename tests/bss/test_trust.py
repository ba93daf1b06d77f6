"""`alpha="auto"`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import noise, relative_error, snr
from torch import nn

from lightning_posm import InputError, PoSMIDLMA
from lightning_posm.bss import permutations, trust

BINS, FRAMES = 40, 150


class Knowing(nn.Module):
    def __init__(self, deviation):
        super().__init__()
        self.deviation = deviation

    def forward(self, magnitude):
        return self.deviation


def scene(misled):
    """Images (sources, mics, bins, frames), and the deviations of networks that may swap the sources in some bins."""
    deviations = noise(2, 1, FRAMES, seed=1).abs() ** 2 * (0.5 + noise(2, BINS, 1, seed=2).abs())
    mixing = torch.tensor([[1, 0.5], [0.6, 1]])[..., None, None] * (1 + 0.1 * noise(2, 2, BINS, 1, seed=3))
    images = mixing * (deviations * noise(2, BINS, FRAMES, seed=4))[:, None]
    believed = images[:, 0].abs()
    if misled:
        believed[:, ::3] = believed[:, ::3].flip(0)
        believed = believed * noise(2, BINS, FRAMES, seed=5).abs() ** 2
    return images.to(torch.complex64), believed.float()


def separate(x, believed, **settings):
    networks = [Knowing(each) for each in believed.unbind(1)]
    return PoSMIDLMA(networks, n_outer=4, n_inner=4, epsilon=1e-2, unscaled_nmf=True, **settings)(x)


def score(stems, images):
    return snr(*(torch.view_as_real(each).flatten(1) for each in (stems, images[:, 0])))


def test_each_item_gets_its_own_choice():
    (familiar, unheard), believed = map(torch.stack, zip(scene(False), scene(True), strict=True))
    x = torch.stack([familiar.sum(0), unheard.sum(0)])
    chosen, trusting = separate(x, believed, alpha="auto"), separate(x, believed, alpha=0.5, nmf_warmup=3)
    assert relative_error(chosen[0], trusting[0]) < 1e-5
    assert score(chosen[1], unheard) > score(trusting[1], unheard) + 6
    assert relative_error(chosen[1:], separate(x[1:], believed[1:], alpha="auto")) < 1e-3


def test_a_result_in_which_the_networks_find_far_less_to_move_is_taken_whatever_its_cost(monkeypatch):
    monkeypatch.setattr(trust, "MARGIN", torch.inf)
    images, believed = scene(False)
    networks, x = [Knowing(each[None]) for each in believed], images.sum(0)[None]
    poor, good = (PoSMIDLMA(networks, alpha, n_outer=2, n_inner=n).fit(x) for alpha, n in ((0.999999, 1), (0.5, 10)))
    assert score(poor.stems()[0], images) < score(good.stems()[0], images) - 10
    assert trust.with_chosen_alpha(poor, lambda: good).nmf_leads.all()
    assert not trust.with_chosen_alpha(poor, lambda: poor).nmf_leads.any()


@pytest.mark.parametrize("spatial", ["ip", "full_rank"])
def test_it_has_gradients_with_any_spatial_model(spatial):
    images, believed = scene(True)
    separate(images.sum(0)[None], believed.requires_grad_()[None], alpha="auto", spatial=spatial).abs().sum().backward()
    assert 0 < believed.grad.abs().sum() < torch.inf


@given(seed=st.integers(0, 999), n_sources=st.integers(2, 4))
def test_bins_are_put_back_in_order(seed, n_sources):
    stems = noise(1, n_sources, 1, FRAMES, seed=seed).abs() ** 3 * noise(1, n_sources, BINS, FRAMES, seed=seed + 1)
    shuffled = stems.clone()
    shuffled[:, :, ::3] = stems[:, :, ::3].roll(1, 1)
    order = permutations.aligning_order(shuffled)
    assert torch.equal(shuffled.take_along_dim(order[..., None], 1), stems)
    share = stems[:, :, ::3].abs().square().sum() / stems.abs().square().sum()
    assert float(permutations.moved_share(shuffled, order)) == pytest.approx(float(share))


def test_two_players_who_share_a_network_keep_one_order(monkeypatch):
    monkeypatch.setattr(trust, "DOUBT", torch.inf)
    images, _ = scene(False)
    images[:, :, ::3] = images[:, :, ::3].flip(1)  # in these bins each is nearer to the other's microphone
    twins, x = [nn.Identity()] * 2, images.sum(0)
    mended, swapped = (PoSMIDLMA(twins, alpha, n_outer=4, n_inner=4, nmf_warmup=3)(x) for alpha in ("auto", 0.5))
    assert score(swapped, images) < 6
    assert score(mended, images) > 15


def test_reordered_covariances_give_the_stems_in_that_order():
    last = PoSMIDLMA([None] * 3, n_outer=1, n_inner=3, spatial="full_rank").fit(noise(1, 2, BINS, FRAMES))
    mixture, _, source_model, model = last.problem
    order = torch.rand(1, 3, BINS, generator=torch.Generator().manual_seed(0)).argsort(1)
    precision = source_model.precision(last.state.sources).take_along_dim(order[..., None], 1)
    stems = model.stems(mixture, model.reordered(last.state.spatial, order), precision, 0)
    assert torch.allclose(stems, last.stems().take_along_dim(order[..., None], 1), atol=1e-3)


def test_another_word_is_refused():
    with pytest.raises(InputError, match='or "auto"'):
        PoSMIDLMA([None, None], alpha="best")
