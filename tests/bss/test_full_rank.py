"""The full-rank spatial model, and networks that model all sources at once."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from support import Gain, noise, relative_error

from lightning_posm import PoSMIDLMA
from lightning_posm.bss import Instrument
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.spatial import full_rank
from lightning_posm.networks import BandNetwork

seeds, layouts = st.integers(0, 10_000), st.sampled_from([(2, 2), (3, 2), (5, 2), (4, 3), (2, 4)])
EXTENSIONS = {"floor_by_bin": True, "consistency": True, "context": True, "post_filter": 0.5, "nmf_warmup": 1}


def positive(*shape, seed=0):
    return noise(*shape, seed=seed, dtype=torch.float64).sigmoid()


def module(n_sources, alpha=0.5, seed=0, **settings):
    networks = [Gain(gain) for gain in positive(n_sources, 9, 24, seed=seed + 1)]
    return PoSMIDLMA(networks, alpha, **{"n_bases": 2, "n_outer": 2, "n_inner": 2, "spatial": "full_rank"} | settings)


@pytest.fixture
def unguarded(monkeypatch):
    for name in ("MIXTURE_LOAD", "SUM_LOAD", "COVARIANCE_LOAD", "DAMPING", "TINY"):
        monkeypatch.setattr(full_rank, name, 0.0)
    monkeypatch.setattr(nmf, "FLOOR", 0.0)


def plain_loops(x, gain, T, V, alpha, n_outer, n_inner, epsilon):
    """The equations of docs/method.md, one bin and frame at a time, on the mixture as it is."""
    (_, I, J), N = x.shape, len(gain)  # noqa: E741
    G = np.array([[x[:, i] @ x[:, i].conj().T for i in range(I)] for _ in range(N)])
    G /= G[..., :1, :1].real.copy()
    y, T, V = np.stack([x[0]] * N), T.copy(), V.copy()

    def posterior():
        r = 1 / (alpha / (T @ V) + (1 - alpha) / R_dnn)
        inverse = np.array([[np.linalg.inv(np.tensordot(r[:, i, j], G[:, i], 1)) for j in range(J)] for i in range(I)])
        z = np.array([[inverse[i, j] @ x[:, i, j] for j in range(J)] for i in range(I)])
        a, b = np.zeros((2, N, I, J))
        for n, i, j in np.ndindex(N, I, J):
            a[n, i, j] = (z[i, j].conj() @ G[n, i] @ z[i, j]).real
            b[n, i, j] = np.trace(inverse[i, j] @ G[n, i]).real
        return r, inverse, z, a * (r / (T @ V)) ** 2, b * (r / (T @ V)) ** 2

    for _ in range(n_outer):
        R_dnn = (gain * abs(y)) ** 2
        R_dnn = np.maximum(R_dnn, epsilon * R_dnn.mean((1, 2), keepdims=True))
        scale = G[..., :1, :1].real.copy()
        G, T = G / scale, T * scale[..., 0]
        for _ in range(n_inner):
            *_, aw, bw = posterior()
            T *= np.sqrt((aw @ V.transpose(0, 2, 1)) / (bw @ V.transpose(0, 2, 1)))
            *_, aw, bw = posterior()
            V *= np.sqrt((T.transpose(0, 2, 1) @ aw) / (T.transpose(0, 2, 1) @ bw))
            r, inverse, z, *_ = posterior()
            for n, i in np.ndindex(N, I):
                A = sum(r[n, i, j] * np.outer(z[i, j], z[i, j].conj()) for j in range(J))
                root = sqrtm(sum(r[n, i, j] * inverse[i, j] for j in range(J))).astype(complex)
                G[n, i] = np.linalg.inv(root) @ sqrtm(root @ G[n, i] @ A @ G[n, i] @ root) @ np.linalg.inv(root)
        r, inverse, z, *_ = posterior()
        for n, i, j in np.ndindex(N, I, J):
            y[n, i, j] = r[n, i, j] * G[n, i, 0] @ z[i, j]
    cost = sum((x[:, i, j].conj() @ z[i, j]).real - np.linalg.slogdet(inverse[i, j])[1] for i, j in np.ndindex(I, J))
    return torch.from_numpy(y), cost


@pytest.mark.parametrize(("n_sources", "n_mics", "alpha"), [(3, 2, 0.3), (4, 3, 0.5), (2, 2, 1e-3)])
def test_matches_plain_loops(n_sources, n_mics, alpha, request):
    x = 3 * torch.einsum("mn,nij->mij", noise(n_mics, n_mics, seed=4), noise(n_mics, 4, 16))
    gain, T, V = positive(n_sources, 4, 16), 9 * positive(n_sources, 4, 2), positive(n_sources, 2, 16)
    stems, cost = plain_loops(*(each.numpy() for each in (x, gain, T, V)), alpha, 2, 2, 0.1)
    separate = PoSMIDLMA([Gain(g) for g in gain], alpha, 2, 2, 2, spatial="full_rank")
    assert relative_error(separate(x.to(torch.complex64), T.float(), V.float()), stems) < 0.05
    request.getfixturevalue("unguarded")
    assert relative_error(separate(x, T, V), stems) < 1e-7
    assert float(separate.fit(x, T, V).cost()) == pytest.approx(cost)


def test_without_its_guards_no_update_raises_the_cost(unguarded, monkeypatch):
    costs, posterior = [], full_rank.posterior

    def noting_the_cost(mixture, covariances, r):  # it is called once before each update
        found = posterior(mixture, covariances, r)
        inverse = full_rank.hermitian.unpack(found.inverse).movedim(-1, 2)
        costs.append(float((found.inverse * mixture.outer).sum() - inverse.slogdet().logabsdet.sum()))
        return found

    @given(seeds, layouts, st.sampled_from([0, 1e-5, 0.5, 1]))
    def check(seed, layout, alpha):
        costs.clear()
        module(layout[0], alpha, seed, n_outer=1, n_inner=5).fit(noise(layout[1], 9, 24, seed=seed))
        assert len(costs) == (15 if alpha else 5)
        assert all(after <= before + 1e-8 for before, after in pairwise(costs))
        assert costs[-1] < costs[0]

    monkeypatch.setattr(full_rank, "posterior", noting_the_cost)
    check()


@pytest.mark.parametrize(("alpha", "n_mics"), [(0, 2), (0.5, 2), (0.5, 3)])
def test_gradients(alpha, n_mics):
    def separate(x, gain):
        return PoSMIDLMA([Gain(g) for g in gain], alpha, 2, 2, 1, spatial="full_rank", floor_by_bin=True)(x)

    inputs = noise(n_mics, 3, 8).requires_grad_(), positive(4, 3, 8).requires_grad_()
    assert torch.autograd.gradcheck(separate, inputs, fast_mode=True)


@given(seeds, layouts, st.sampled_from([0, 0.5, 1]), st.integers(-15, 12), st.sampled_from([{}, EXTENSIONS]))
def test_items_are_independent_of_each_other_and_of_level_and_sum_to_the_reference(seed, layout, alpha, exponent, more):
    x, separate = noise(2, layout[1], 9, 24, seed=seed), module(layout[0], alpha, seed, ref_mic=1, **more)
    gains = torch.tensor([1, 10.0**exponent]).view(2, 1, 1, 1)
    stems = separate(x * gains) / gains
    assert relative_error(stems, torch.stack([separate(item) for item in x])) < 1e-6
    assert relative_error(stems.sum(1), x[:, 1]) < 1e-8


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("n_mics", [2, 3])
@pytest.mark.parametrize("fault", ["silence", "gap", "empty bins", "twins", "dead"])
def test_degenerate_input_gives_finite_stems_and_gradients(alpha, n_mics, fault):
    x = noise(n_mics, 9, 24, dtype=torch.complex64)
    where = {"silence": np.s_[:], "gap": np.s_[..., 4:20], "empty bins": np.s_[:, 5:]}.get(fault, 1)
    x[where] = x[0] if fault == "twins" else 0
    stems = module(4, alpha, n_outer=3, n_inner=3, **EXTENSIONS)(x.requires_grad_())
    torch.view_as_real(stems).square().sum().backward()
    assert stems.isfinite().all()
    assert x.grad.isfinite().all()


def test_a_fit_goes_on_from_its_covariances():
    x, separate = (
        torch.einsum("mn,nij->mij", noise(2, 3), positive(3, 9, 24, seed=1) * noise(3, 9, 24)),
        module(3, 0, n_outer=1),
    )
    first = separate.fit(x)
    assert separate.fit(x, start=first.spatial_fit()).cost() < first.cost()


@pytest.mark.parametrize(("spatial", "n_mics"), [("ip", 3), ("full_rank", 2)])
def test_a_joint_network_is_called_once_for_all_sources_on_any_device(spatial, n_mics):
    network, calls = BandNetwork(["vocals", "guitar"], 33, 2), []
    network.register_forward_hook(lambda _, inputs, output: calls.append(inputs[1]))
    parts = [Instrument(network, name) for name in ("guitar", "vocals", "guitar")]
    separate = PoSMIDLMA(parts, n_outer=2, n_inner=1, spatial=spatial, **EXTENSIONS)
    stems = separate(noise(n_mics, 33, 12, dtype=torch.complex64))
    assert calls == [["guitar", "vocals", "guitar"]] * 3
    assert relative_error(stems[0], stems[2]) > 1e-3  # two guitars go different ways
    on_meta = separate.to("meta")(torch.empty(2, n_mics, 33, 12, dtype=torch.complex64, device="meta"))
    on_meta.real.sum().backward()
    assert (on_meta.shape, network.position.grad.is_meta) == ((2, 3, 33, 12), True)
