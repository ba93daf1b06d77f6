"""The methods that the paper compares with, against ssspy where it has them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from ssspy.bss.ilrma import TILRMA, GaussILRMA
from ssspy.bss.iva import AuxLaplaceIVA
from support import Gain, blind_mixture, noise, relative_error

from lightning_posm import InputError, PoSMIDLMA

N_BINS, N_FRAMES, N_BASES, N_ITERATIONS = 9, 60, 3, 12


def start(n_sources):
    return noise(n_sources, N_BINS, N_BASES, seed=5).abs(), noise(n_sources, N_BASES, N_FRAMES, seed=6).abs()


@pytest.mark.parametrize("n_sources", [2, 3])
@pytest.mark.parametrize(("nu", "pairwise"), [(None, False), (None, True), (1.0, False), (10.0, True)])
def test_ilrma_matches_ssspy(n_sources, nu, pairwise):
    x, (basis, activation) = blind_mixture(n_sources), start(n_sources)
    options = {"spatial_algorithm": "IP2" if pairwise else "IP", "normalization": False}
    peer = GaussILRMA(N_BASES, **options) if nu is None else TILRMA(N_BASES, nu, **options)
    expected = peer(x.numpy(), N_ITERATIONS, basis=basis.numpy(), activation=activation.numpy())
    ours = PoSMIDLMA([None] * n_sources, n_outer=1, n_inner=N_ITERATIONS, unscaled_nmf=True, nu=nu, pairwise=pairwise)
    assert relative_error(ours(x, basis, activation), torch.from_numpy(expected)) < 2e-3


@pytest.mark.parametrize(("n_sources", "pairwise"), [(2, False), (3, False), (2, True)])
def test_auxiva_matches_ssspy(n_sources, pairwise):
    x, count = (
        blind_mixture(n_sources),
        60 if pairwise else N_ITERATIONS,
    )  # ssspy's IP2 takes another way to the minimum
    expected = AuxLaplaceIVA("IP2" if pairwise else "IP")(x.numpy(), count)
    ours = PoSMIDLMA([None] * n_sources, n_outer=count, n_inner=1, iva=True, pairwise=pairwise)
    assert relative_error(ours(x), torch.from_numpy(expected)) < 1e-3


def test_t_idlma_matches_plain_loops():
    x, nu = blind_mixture(2), 4.0
    X = x.numpy().transpose(1, 0, 2)
    W, Y = np.tile(np.eye(2, dtype=complex), (N_BINS, 1, 1)), X
    for _ in range(2):
        variance = np.maximum(0.25 * abs(Y) ** 2, 0.1)
        for _ in range(3):
            weights = 1 / (nu / (nu + 2) * variance + 2 / (nu + 2) * abs(Y) ** 2)
            for i, n in np.ndindex(N_BINS, 2):
                U = (X[i] * weights[i, n]) @ X[i].conj().T / N_FRAMES
                w = np.linalg.inv(W[i] @ U)[:, n]
                W[i, n] = w.conj() / np.sqrt(w.conj() @ U @ w)
            Y = np.linalg.inv(W)[:, 0, :, None] * (W @ X)
    ours = PoSMIDLMA([Gain(0.5)] * 2, 0, n_outer=2, n_inner=3, relative_floor=False, nu=nu, unscaled_nmf=False)
    assert relative_error(ours(x), torch.from_numpy(Y).transpose(0, 1)) < 1e-6


@given(seed=st.integers(0, 1000), n_sources=st.integers(2, 4), spare=st.integers(0, 2))
def test_pairwise_updates_never_raise_the_cost(seed, n_sources, spare):
    separator = PoSMIDLMA([None] * n_sources, n_outer=1, n_inner=6, unscaled_nmf=True, pairwise=True)
    costs = torch.stack([each.cost() for each in separator.iterate(blind_mixture(n_sources + spare, seed))])
    assert (costs.diff() < 1e-6 * costs.abs().max()).all()


def test_pairwise_updates_survive_sources_that_tie():
    x = blind_mixture(2).to(torch.complex64).requires_grad_()
    stems = PoSMIDLMA([Gain(0.0)] * 2, 0, n_outer=1, n_inner=2, pairwise=True)(x)
    assert relative_error(stems.sum(0), x[0]) < 1e-4
    assert torch.autograd.grad(stems.abs().sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    ("networks", "settings", "cause"),
    [
        ([None, None], {"nu": 0.0}, "nu must be above 0"),
        ([None, None], {"pairwise": True, "spatial": "full_rank"}, "pairwise needs"),
        ([Gain(1), None], {"iva": True}, "iva is blind"),
    ],
)
def test_options_that_cant_work_are_refused(networks, settings, cause):
    with pytest.raises(InputError, match=cause):
        PoSMIDLMA(networks, **settings)
