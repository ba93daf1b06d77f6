from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import Gain, SmallNetwork, noise, relative_error

from lightning_posm import InputError, PoSMIDLMA
from lightning_posm.bss import STFT, algorithm, shortcuts
from lightning_posm.bss.mixture import unwhiten
from lightning_posm.bss.sources import nmf
from lightning_posm.bss.spatial import CloseMicrophones, FullRank, JointDiagonal, demixing
from lightning_posm.networks import ConvNetwork, FullyConnectedNetwork

EXTENSIONS = {
    "nmf_warmup": 1,
    "consistency": True,
    "unscaled_nmf": True,
    "context": True,
    "wiener_refit": True,
    "post_filter": 0.5,
}
seeds = st.integers(0, 10_000)
alphas = st.sampled_from([0.0, 1e-5, 0.5, 1.0])
options = st.sampled_from([{}, EXTENSIONS])


def module(n_sources, alpha=0.5, seed=0, shape=(9, 24), **settings):
    networks = [Gain(gain) for gain in noise(n_sources, *shape, seed=seed + 1, dtype=torch.float64).sigmoid()]
    return PoSMIDLMA(networks, alpha, **{"n_bases": 2, "n_outer": 2, "n_inner": 2} | settings)


@pytest.mark.parametrize("case", ["posm2", "posm3", "posm2_small_alpha", "ilrma2", "idlma3"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-4), (torch.complex64, 1e-3)])
def test_matches_the_reference_loops(case, dtype, tolerance):
    stored = np.load(Path(__file__).with_name("algorithm1.npz"))
    x, gain, t, v, alpha, y = (torch.tensor(stored[f"{case}.{key}"]) for key in ("x", "gain", "t", "v", "alpha", "y"))
    gain, t, v = (tensor.to(dtype.to_real()) for tensor in (gain, t, v))
    separated = PoSMIDLMA([Gain(g) for g in gain], float(alpha), 4, 3, 2, 0.1, False, unscaled_nmf=False)(
        x.to(dtype), basis=t, activation=v
    )
    assert separated.dtype == dtype
    assert relative_error(separated, y) < tolerance


@pytest.mark.parametrize(("alpha", "n_mics", "settings"), [(0, 2, {}), (0.5, 3, {}), (1, 2, {}), (0.5, 2, EXTENSIONS)])
def test_gradients(alpha, n_mics, settings):
    def separate(x, gain, basis, activation):
        return PoSMIDLMA([Gain(g) for g in gain], alpha, 2, 2, 2, **settings)(x, basis, activation)

    positive = (noise(*shape, dtype=torch.float64).sigmoid() for shape in [(2, 3, 8), (2, 3, 2), (2, 2, 8)])
    inputs = [tensor.requires_grad_() for tensor in (noise(n_mics, 3, 8), *positive)]
    assert torch.autograd.gradcheck(separate, inputs, fast_mode=True)


@given(seeds, st.integers(2, 4), st.integers(0, 1), st.sampled_from([1e-5, 0.5, 1.0]))
def test_no_step_raises_the_cost(seed, n_sources, spare, alpha):
    first = next(module(n_sources, alpha, seed).iterate(noise(n_sources + spare, 9, 24, seed=seed)))
    mixture, demixer, costs = first.problem.mixture, first.state.spatial.demixer, [float(first.cost())]
    networks, factors = first.state.sources[0].precision, first.state.sources[1].factors

    def precision():
        return factors.precision if networks is None else factors.precision + networks

    for _ in range(4):
        power = demixing.output_power(mixture, demixer.demixing[:, :n_sources])
        for step in (nmf.update_basis, nmf.update_activation):
            factors = step(factors, power, 1 / precision())
            costs.append(float(demixing.cost(mixture, demixer, precision())))
        demixer = demixing.iterative_projection(demixer, demixing.inverse_covariances(mixture, precision()))
        costs.append(float(demixing.cost(mixture, demixer, precision())))
    assert all(after <= before + 1e-7 for before, after in pairwise(costs))
    assert costs[-1] < costs[0]


def test_cost_is_the_papers_formula():
    x = 3 * noise(3, 9, 24)
    last = module(3).fit(x)
    w, r = unwhiten(last.problem.mixture, last.state.spatial.demixer.demixing)[0], last.variances()["product"]
    y = torch.einsum("inm,mij->nij", w, x)
    expected = (r.log() + y.abs().square() / r).sum() - 2 * 24 * w.det().abs().log().sum()
    assert float(last.cost()) == pytest.approx(float(expected))


@given(seeds, st.integers(2, 8), st.integers(0, 2), alphas, st.integers(0, 1), options)
def test_stems_sum_to_the_reference(seed, n_sources, spare, alpha, ref_mic, settings):
    x = noise(n_sources + spare, 9, 24, seed=seed)
    stems = module(n_sources, alpha, seed, ref_mic=ref_mic, **settings)(x)
    assert relative_error(stems.sum(0), x[ref_mic]) < 1e-8


@given(seeds, st.integers(2, 3), alphas, options)
def test_a_batch_equals_its_items(seed, n_sources, alpha, settings):
    x = noise(2, 2, n_sources, 9, 24, seed=seed) * torch.tensor([1, 100]).view(2, 1, 1, 1)
    separate = module(n_sources, alpha, seed, **settings)
    assert relative_error(separate(x), torch.stack([separate(item) for item in x.flatten(0, 1)]).view_as(x)) < 1e-8


@given(seeds, alphas, st.integers(-15, 12), options, st.sampled_from([torch.complex64, torch.complex128]))
def test_level_changes_only_the_level(seed, alpha, exponent, settings, dtype):
    x, separate = noise(2, 9, 24, seed=seed, dtype=dtype), module(2, alpha, seed, **settings)
    assert relative_error(separate(x * 10.0**exponent) / 10.0**exponent, separate(x)) < 1e-3


def test_demixing_reproduces_every_iteration():
    x = noise(2, 3, 9, 24)
    iterations = list(module(2).iterate(x))
    assert len(iterations) == 4
    for iteration in iterations:
        assert relative_error(torch.einsum("binm,bmij->bnij", iteration.demixing(), x), iteration.stems()) < 1e-9
    assert torch.equal(iterations[-1].stems(), module(2)(x))


def test_the_limits_skip_what_they_dont_need(monkeypatch):
    x = noise(2, 9, 24)
    assert torch.equal(PoSMIDLMA([Gain(None)] * 2, 1, n_outer=2)(x), PoSMIDLMA([None, None], n_outer=2)(x))
    monkeypatch.setattr(nmf, "build", None)
    assert torch.equal(module(2, 0)(x), module(2, 0.5, nmf_warmup=2, beta=1.0)(x))


def test_a_source_without_a_network_keeps_its_nmf_in_idlma():
    variances = PoSMIDLMA([Gain(0.5), None], alpha=0, n_outer=2).fit(noise(2, 9, 24)).variances()
    assert torch.equal(variances["product"], torch.stack([variances["network"][0], variances["nmf"][1]]))


def test_repeatable_and_leaves_global_state_alone():
    x, state = noise(2, 9, 24), torch.get_rng_state()
    assert torch.equal(module(2)(x), module(2)(x))
    assert not torch.equal(module(2)(x), PoSMIDLMA(list(module(2).networks), 0.5, 2, 2, 2, seed=1)(x))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("settings", [{}, EXTENSIONS])
@pytest.mark.parametrize("fault", ["silence", "gap", "empty bins", "twins", "dead"])
def test_degenerate_input_gives_finite_stems_and_gradients(alpha, settings, fault):
    x = noise(2, 9, 24, dtype=torch.complex64)
    where = {"silence": np.s_[:], "gap": np.s_[..., 4:20], "empty bins": np.s_[:, 5:]}.get(fault, 1)
    x[where] = x[0] if fault == "twins" else 0
    stems = module(2, alpha, n_outer=4, n_inner=5, **settings)(x.requires_grad_())
    torch.view_as_real(stems).square().sum().backward()
    assert stems.isfinite().all()
    assert x.grad.isfinite().all()


def test_truncation_bounds_the_graph_and_keeps_the_result():
    def size_of_graph(n_outer, **settings):
        stems = PoSMIDLMA([network, network], n_outer=n_outer, n_inner=2, **settings)(noise(2, 9, 24))
        seen, waiting = set(), [stems.grad_fn]
        while waiting:
            if (node := waiting.pop()) and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return len(seen), stems

    network = SmallNetwork(9).double().eval()
    (short, _), (long, truncated), (full, stems) = (
        size_of_graph(3, backprop_outer=2),
        size_of_graph(9, backprop_outer=2),
        size_of_graph(9),
    )
    assert short == long < full / 3
    assert torch.equal(truncated, stems)


@pytest.mark.parametrize("settings", [{}, EXTENSIONS])
def test_runs_on_the_meta_device(settings):
    """There, reading a value or mixing in a tensor from the default device raises."""
    stft, networks = STFT(64, 32), [ConvNetwork(33, 2), FullyConnectedNetwork(33, 4), None]
    separate = PoSMIDLMA(networks, n_outer=2, n_inner=1, stft=stft, **settings).to("meta")
    stems = stft.inverse(separate(stft(torch.empty(2, 4, 500, device="meta"))), 500)
    stems.sum().backward()
    assert (stems.shape, networks[0].position.grad.device.type) == ((2, 3, 500), "meta")


def test_builds_nothing_on_the_default_device():
    x, separate = noise(2, 9, 24), module(2, **EXTENSIONS)
    with torch.device("meta"):
        stems = separate(x)
    assert torch.equal(stems, separate(x))


def test_autocast_lowers_only_the_networks():
    x, network, seen = noise(2, 9, 24, dtype=torch.complex64), SmallNetwork(9), []
    network.layers.register_forward_hook(lambda _, __, output: seen.append(output.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        exact, lowered = module(2, **EXTENSIONS)(x), PoSMIDLMA([network, None], n_outer=1)(x)
    assert torch.equal(exact, module(2, **EXTENSIONS)(x))
    assert (seen, lowered.dtype) == ([torch.bfloat16], torch.complex64)


@pytest.mark.parametrize("model", [None, FullRank(), JointDiagonal(True), CloseMicrophones([0, 1])])
def test_the_iteration_compiles_as_one_graph(model, monkeypatch):
    torch.compiler.reset()
    compiled = torch.compile(algorithm.inner_update, fullgraph=True, backend="eager" if model else "aot_eager")
    monkeypatch.setattr(shortcuts, "_compiled_update", lambda: compiled)
    x, results = noise(3, 2, 9, 24).requires_grad_(), []
    for is_compiled in (True, False):
        stems = module(2, compiled=is_compiled, spatial_model=model).replace(n_outer=1, n_inner=1)(x)
        results.append(torch.cat([stems, *torch.autograd.grad(stems[:, 0].abs().sum(), x)]))
    assert relative_error(*results) < 1e-8


def test_close_tracks_are_cleaned_in_a_batch_as_they_are_alone():
    x = noise(3, 2, 40, 24) * torch.tensor([1, 30, 0.1])[:, None, None, None]
    x = x + 0.5 * x.flip(1)
    cleaner = PoSMIDLMA([None, None], n_outer=2, n_inner=1, spatial_model=CloseMicrophones([0, 1]))
    assert relative_error(cleaner(x), torch.stack([cleaner(item) for item in x])) < 1e-10


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PoSMIDLMA([None]), "2 or more sources"),
        (lambda: PoSMIDLMA([None] * 2, alpha=1.5), "alpha"),
        (lambda: PoSMIDLMA([None] * 2, n_inner=0), "n_inner"),
        (lambda: PoSMIDLMA([None] * 2, epsilon=float("nan")), "epsilon"),
        (lambda: module(3)(noise(2, 9, 24)), "3 or more channels"),
        (lambda: module(2)(noise(2, 9, 24).real), "complex"),
        (lambda: module(2, ref_mic=2)(noise(2, 9, 24)), "ref_mic"),
        (lambda: module(2)(noise(2, 9, 24), basis=torch.ones(2, 8, 2)), "basis"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.gpu
def test_a_gpu_agrees_with_the_cpu_and_never_waits_for_it():
    x = noise(2, 33, 24, dtype=torch.complex64)
    separate = PoSMIDLMA([SmallNetwork(33), None], n_outer=3, n_inner=2, **EXTENSIONS).eval()
    expected, iterations = separate(x), separate.cuda().iterate(x.cuda())
    next(iterations)
    torch.cuda.set_sync_debug_mode("error")
    try:
        *_, last = iterations
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert relative_error(separate.post_filter(last.stems()).cpu(), expected) < 1e-2


def test_by_default_the_nmf_is_fitted_as_the_derivation_has_it():
    x, options = noise(2, 9, 24), {"n_outer": 2, "n_inner": 2}
    default, derived, listed = (
        PoSMIDLMA([None, None], **options | form)(x) for form in ({}, {"unscaled_nmf": True}, {"unscaled_nmf": False})
    )
    assert torch.equal(default, derived)
    assert relative_error(default, listed) > 1e-3
