"""Every source model with every spatial model, and the methods that the peers have against the peers."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyroomacoustics.bss import fastmnmf2
from ssspy.bss.ilrma import GGDILRMA, GaussILRMA
from support import Gain, blind_mixture, noise, relative_error

from lightning_posm import InputError, PoSMIDLMA
from lightning_posm.bss import sources, spatial
from lightning_posm.bss.sources import NMF, GeneralisedGaussian, Networks, Product, StudentsT
from lightning_posm.bss.spatial import full_rank, joint_diagonal

N_BASES, N_ITERATIONS = 3, 12


def product():
    return Product([Networks(weight=0.7), NMF(N_BASES, weight=0.3)])


GAUSSIAN = {
    "nmf": lambda: NMF(N_BASES),
    "networks": Networks,
    "product": product,
    "two nmfs": lambda: Product([NMF(2), NMF(1, seed=1)]),
}
HEAVY_TAILED = {
    "student": lambda: StudentsT(NMF(N_BASES), nu=1),
    "student product": lambda: StudentsT(product(), nu=4),
    "student networks": lambda: StudentsT(Networks(), nu=1),
    "generalised": lambda: GeneralisedGaussian(NMF(N_BASES), shape=1),
    "generalised product": lambda: GeneralisedGaussian(product(), shape=1.5),
    "laplace": sources.Laplace,
}
DETERMINED = {
    "ip": spatial.IterativeProjection,
    "ip2": spatial.PairwiseProjection,
    "iss": spatial.SourceSteering,
    "t-iss": lambda: spatial.DereverberatingSourceSteering(n_taps=2, delay=1),
}
ANY_LAYOUT = {
    "full rank": spatial.FullRank,
    "fastmnmf2": spatial.JointDiagonal,
    "fastmnmf1": lambda: spatial.JointDiagonal(gains_by_bin=True),
}
COVERED = [(source, place) for source in GAUSSIAN | HEAVY_TAILED for place in DETERMINED]
COVERED += [(source, place) for source in GAUSSIAN for place in ANY_LAYOUT]


def separator(source, place, n_sources, seed=0, **options):
    networks = [Gain(gain) for gain in noise(n_sources, 9, 60, seed=seed, dtype=torch.float64).sigmoid()]
    models = {"source_model": (GAUSSIAN | HEAVY_TAILED)[source](), "spatial_model": (DETERMINED | ANY_LAYOUT)[place]()}
    return PoSMIDLMA(networks, **models, **options)


@pytest.mark.parametrize(("source", "place"), COVERED)
def test_the_cost_never_rises(source, place, monkeypatch):
    monkeypatch.setattr(joint_diagonal, "GAIN_LOAD", 0)
    for guard in ("MIXTURE_LOAD", "SUM_LOAD", "COVARIANCE_LOAD", "DAMPING"):
        monkeypatch.setattr(full_rank, guard, 0.0)
    n_outer, n_inner = (5, 1) if source == "laplace" else (1, 5)

    @settings(max_examples=4)
    @given(seed=st.integers(0, 1000), n_mics=st.integers(2, 3), spare=st.integers(0, 1))
    def check(seed, n_mics, spare):
        n_sources = n_mics + spare if place in ANY_LAYOUT else max(2, n_mics - spare)
        iterations = separator(source, place, n_sources, seed, n_outer=n_outer, n_inner=n_inner).iterate(
            blind_mixture(n_mics, seed)
        )
        costs = torch.stack([each.cost() for each in iterations])
        assert (costs.diff() < 1e-7 * costs.abs().max()).all()
        assert costs[-1] < costs[0] or (source, place) == ("networks", "ip2")  # whose first step is exact for a pair

    check()


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_the_cost_of_the_nu_keyword_is_students(alpha):
    x = blind_mixture(2)
    module = PoSMIDLMA([Gain(0.5)] * 2, alpha, N_BASES, n_outer=1, n_inner=8, unscaled_nmf=True, nu=1.0)
    assert (torch.stack([each.cost() for each in module.iterate(x)]).diff() < 0).all()


@pytest.mark.parametrize("place", DETERMINED | ANY_LAYOUT)
def test_any_spatial_model_has_gradients_and_takes_batches_and_silence(place):
    def separate(x):
        return separator("product", place, 2, n_outer=2, n_inner=1)(x)

    x = torch.stack([blind_mixture(2), 30 * blind_mixture(2, seed=1)])
    assert torch.autograd.gradcheck(separate, x[0].clone().requires_grad_(), fast_mode=True, atol=1e-4)
    assert relative_error(separate(x)[1], separate(x[1])) < 1e-6
    assert place == "t-iss" or relative_error(separate(x).sum(1), x[:, 0]) < 1e-6
    assert separate(0 * x).isfinite().all()


@pytest.mark.parametrize("place", [place for place in (*DETERMINED, *ANY_LAYOUT) if place != "ip2"])
def test_a_fit_carries_over_to_other_audio_of_the_same_microphones(place):
    """IP2 solves a pair in one step, from any start."""
    x, module = blind_mixture(2), separator("networks", place, 2, n_outer=1, n_inner=1)
    fitted = module.replace(n_inner=30).fit(x)
    changed = x * torch.linspace(1, 2, 60)
    assert module.fit(changed, start=fitted.spatial_fit()).cost() < module.fit(changed).cost()


def start(n_sources):
    return noise(n_sources, 9, N_BASES, seed=5).abs(), noise(n_sources, N_BASES, 60, seed=6).abs()


@pytest.mark.parametrize("n_sources", [2, 3])
@pytest.mark.parametrize(("shape", "steered"), [(None, True), (1.0, False), (1.7, True)])
def test_source_steering_and_the_generalised_gaussian_match_ssspy(n_sources, shape, steered):
    x, (basis, activation) = blind_mixture(n_sources), start(n_sources)
    options = {"spatial_algorithm": "ISS" if steered else "IP", "normalization": False}
    peer = GaussILRMA(N_BASES, **options) if shape is None else GGDILRMA(N_BASES, shape, **options)
    expected = peer(x.numpy(), N_ITERATIONS, basis=basis.numpy(), activation=activation.numpy())
    ours = PoSMIDLMA(
        [None] * n_sources,
        n_outer=1,
        n_inner=N_ITERATIONS,
        source_model=NMF() if shape is None else GeneralisedGaussian(NMF(), shape),
        spatial_model=spatial.SourceSteering() if steered else spatial.IterativeProjection(),
    )
    assert relative_error(ours(x, basis, activation), torch.from_numpy(expected)) < 5e-3


def test_joint_dereverberation_matches_torchiva(monkeypatch):
    for unused in ("torchaudio", "torchaudio.transforms"):
        monkeypatch.setitem(sys.modules, unused, Mock())
    import torchiva

    x = blind_mixture(2)
    x = x + 0.4 * x.flip(0).roll(2, -1) + 0.2 * x.roll(3, -1)
    variance = noise(2, 9, 60, seed=8).abs() + 0.1

    class Known(torch.nn.Module):
        def forward(self, y):
            return 1 / variance

    expected = torchiva.T_ISS(N_ITERATIONS, n_taps=2, n_delay=1, model=Known(), eps=1e-12)(x)
    networks = [Gain(each.sqrt() / channel.abs()) for each, channel in zip(variance, x, strict=True)]
    model = spatial.DereverberatingSourceSteering(n_taps=2, delay=2)
    ours = PoSMIDLMA(networks, 0, n_outer=1, n_inner=N_ITERATIONS, epsilon=1e-9, spatial_model=model)
    assert relative_error(ours(x), expected) < 5e-3


@pytest.mark.parametrize(("n_sources", "n_mics"), [(2, 2), (3, 2), (2, 3)])
def test_joint_diagonalisation_matches_pyroomacoustics(n_sources, n_mics):
    class OncePerIteration(NMF):
        """pyroomacoustics doesn't renew its statistics between the updates of T and V."""

        def update(self, state, statistics):
            found = statistics(self.precision(state))
            slopes = [each * self.precision(state).square() for each in found[:2]]
            return super().update(state, lambda now: sources.Statistics(*(each / now.square() for each in slopes)))

    x = blind_mixture(n_mics)
    np.random.seed(0)
    activation, basis = (torch.from_numpy(np.random.rand(n_sources, *size)) for size in ((N_BASES, 60), (9, N_BASES)))
    np.random.seed(0)
    expected = fastmnmf2(x.numpy().T, n_sources, N_ITERATIONS, N_BASES)
    basis[1:] *= 0.05  # ours is the variance at the first microphone, where the other sources start this low
    models = {"source_model": OncePerIteration(), "spatial_model": spatial.JointDiagonal()}
    ours = PoSMIDLMA([None] * n_sources, n_outer=1, n_inner=N_ITERATIONS, **models)
    assert relative_error(ours(x, basis, activation), torch.from_numpy(expected.T)) < 5e-3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PoSMIDLMA([None] * 2, source_model=NMF), "source_model must be a SourceModel"),
        (lambda: PoSMIDLMA([None] * 2, source_model=Networks())(blind_mixture(2)), "No source has a network"),
        (lambda: GeneralisedGaussian(NMF(), shape=3), "shape"),
        (lambda: PoSMIDLMA([None] * 3, spatial_model=spatial.SourceSteering())(blind_mixture(2)), "3 or more channels"),
    ],
)
def test_models_that_cant_work_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
