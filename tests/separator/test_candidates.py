"""Second attempts at a separation, and their judge."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import noise, snr
from torch import nn

from lightning_posm import InputError, PoSMIDLMA, Separator
from lightning_posm.recording import Survey
from lightning_posm.separator import candidates
from lightning_posm.separator.filters.plan import Attempt
from lightning_posm.weights import Tuning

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


def score(stems, images):
    return snr(*(torch.view_as_real(each).flatten(1) for each in (stems, images[:, 0])))


def core_of(networks, alpha="auto", **settings):
    return PoSMIDLMA(networks, alpha, n_outer=4, n_inner=4, epsilon=1e-2, nmf_warmup=3, **settings)


def chosen(core, x, doubtful_leakage=0.08):
    """The stems that the judge prefers for a spectrogram, and each second attempt with whether it was taken."""
    separator = Separator(core, ["a", "b"], tuning=Tuning(doubtful_leakage=doubtful_leakage))
    plan = separator.plan(Survey.as_it_is(unused := noise(2, 8000, dtype=torch.float32), 8000, 2))
    best, trials = candidates.best_of(candidates.Result(plan, Attempt(unused, core.fit(x[None]))))
    return best.attempt.last.stems()[0], [(trial.name, trial.is_taken) for trial in trials]


@pytest.mark.parametrize("misled", [False, True])
def test_the_nmf_leads_only_where_the_networks_are_misled(misled):
    images, believed = scene(misled)
    networks, x = [Knowing(each[None]) for each in believed], images.sum(0)
    (stems, trials), trusting = chosen(core_of(networks), x), core_of(networks, 0.5)(x)
    assert torch.equal(core_of(networks)(x), trusting)  # Algorithm 1 itself tries nothing again
    assert (("the NMF leading", True) in trials) == misled
    assert score(stems, images) > score(trusting, images) + (6 if misled else -1e-3)


@pytest.mark.parametrize("spatial", ["ip", "full_rank"])
def test_it_has_gradients_with_any_spatial_model(spatial):
    images, believed = scene(True)
    networks = [Knowing(each[None]) for each in believed.requires_grad_()]
    chosen(core_of(networks, spatial=spatial), images.sum(0))[0].abs().sum().backward()
    assert 0 < believed.grad.abs().sum() < torch.inf


@given(seed=st.integers(0, 999), n_sources=st.integers(2, 4))
def test_bins_are_put_back_in_order(seed, n_sources):
    stems = noise(1, n_sources, 1, FRAMES, seed=seed).abs() ** 3 * noise(1, n_sources, BINS, FRAMES, seed=seed + 1)
    shuffled = stems.clone()
    shuffled[:, :, ::3] = stems[:, :, ::3].roll(1, 1)
    order = candidates.align_permutations(shuffled)
    assert torch.equal(shuffled.take_along_dim(order[..., None], 1), stems)
    share = stems[:, :, ::3].abs().square().sum() / stems.abs().square().sum()
    assert float(candidates.moved_share(shuffled, order)) == pytest.approx(float(share))


def test_two_players_who_share_a_network_keep_one_order():
    images, _ = scene(False)
    images[:, :, ::3] = images[:, :, ::3].flip(1)  # in these bins each is nearer to the other's microphone
    core, x = PoSMIDLMA([nn.Identity()] * 2, "auto", n_outer=4, n_inner=4, nmf_warmup=3), images.sum(0)
    stems, trials = chosen(core, x, doubtful_leakage=1.0)
    assert trials == [("the bins put in order", True)]
    assert score(core(x), images) < 6
    assert score(stems, images) > 15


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
