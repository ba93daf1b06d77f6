"""The C kernel against the torch code that defines it."""

import shutil
import sys
import zipfile

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REPO, Gain, noise, relative_error, skip, spawn

from lightning_posm import PoSMIDLMA, native
from lightning_posm.bss import algorithm
from lightning_posm.bss.sources import NMF, Networks, Product
from lightning_posm.bss.spatial import IterativeProjection, JointDiagonal, close
from lightning_posm.native import convolution, iterations, loading
from lightning_posm.networks.layers import Conv

layouts = st.one_of(
    st.integers(2, 8).map(lambda n: ("ip", n, n)),
    st.sampled_from([("ip", 2, 3), ("ip", 3, 5)]),
    st.integers(2, 8).map(lambda n: ("full_rank", n, 2)),
    st.tuples(st.just("joint_diagonal"), st.integers(2, 8), st.integers(2, 7)),
)


@pytest.fixture(scope="module")
def kernels():
    """Each one that this processor can run."""
    if not loading.load():
        skip("the kernel was not built")
    return [loading.Kernel.open(lanes) for lanes in native.VARIANTS if lanes <= loading.load().lanes]


@settings(max_examples=60)
@given(st.data(), layouts, st.sampled_from([0, 1e-3, 0.5, 1]), st.integers(3, 70), st.integers(1, 33))
def test_the_kernel_does_what_the_torch_code_does(kernels, data, layout, alpha, n_bins, n_bases):
    (spatial, n_sources, n_mics), seed = layout, data.draw(st.integers(0, 999))
    x = noise(2, n_mics, n_bins, data.draw(st.integers(8 * n_mics, 90)), seed=seed, dtype=torch.complex64)
    networks = [Gain(gain) for gain in noise(n_sources, *x.shape[-2:], seed=seed + 1, dtype=torch.float32).sigmoid()]
    networks[0] = data.draw(st.sampled_from([networks[0], None]))
    unscaled = n_mics > n_sources or data.draw(st.booleans())
    model = {"spatial_model": JointDiagonal(gains_by_bin=True)} if spatial == "joint_diagonal" else {"spatial": spatial}
    separate = PoSMIDLMA(networks, alpha, n_bases, 2, 3, unscaled_nmf=unscaled, ref_mic=seed % 2, **model)

    chosen, n_threads = data.draw(st.sampled_from(kernels)), torch.get_num_threads()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "load", lambda: None)
        expected = separate.fit(x)
        patch.setattr(loading, "load", lambda: chosen)
        patch.setattr(algorithm, "inner_update", None)
        torch.set_num_threads(1 + seed % 3)
        try:
            results = separate.fit(x), list(separate.iterate(x, every=False))[-1]
        finally:
            torch.set_num_threads(n_threads)
    for result in results:
        assert relative_error(result.stems(), expected.stems()) < 2e-3
        assert relative_error(result.variances()["product"], expected.variances()["product"]) < 2e-3


@pytest.mark.parametrize("spatial", ["ip", "full_rank"])
@pytest.mark.parametrize("fault", ["silence", "gap", "twins", "dead"])
def test_degenerate_input_gives_finite_stems(kernels, spatial, fault):
    x = noise(2, 19, 24, dtype=torch.complex64)
    x[{"silence": slice(None), "gap": (..., slice(4, 20))}.get(fault, 1)] = x[0] if fault == "twins" else 0
    assert PoSMIDLMA([Gain(0.5), None], spatial=spatial)(x).isfinite().all()


@settings(max_examples=60)
@given(
    st.data(),
    st.tuples(st.integers(1, 3), st.integers(1, 45), st.integers(1, 30), st.sampled_from([32, 64, 96])),
    st.sampled_from([1, 2, 3, 20]),
    st.sampled_from([1, 3]),
    st.sampled_from([0.1, 3, 200]),
)
def test_the_kernels_convolution_and_its_gradients_are_torchs(kernels, data, shape, dilation, n_patches, level):
    seed, chosen, n_threads = (
        data.draw(st.integers(0, 999)),
        data.draw(st.sampled_from(kernels)),
        torch.get_num_threads(),
    )
    torch.manual_seed(seed)
    block, features = Conv(shape[-1], dilation, n_patches), level * torch.randn(shape)
    shifted = torch.cat([torch.zeros(1), features.flatten()])[1:].view(shape)  # so not aligned to a vector
    upstream = torch.randn(shape)

    def with_gradients(features):
        inputs = [features.requires_grad_(), *block.parameters()]
        result = block(features)
        with torch.autocast("cpu"):  # which a caller may have on for the backward pass alone
            return result, *torch.autograd.grad(result, inputs, upstream.to(features.dtype))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "load", lambda: chosen)
        patch.setattr(torch.nn.Conv2d, "forward", None)
        torch.set_num_threads(1 + seed % 3)
        try:
            results = [with_gradients(each) for each in (features.clone(), shifted, features.mT.contiguous().mT)]
        finally:
            torch.set_num_threads(n_threads)
    block.double()
    expected = with_gradients(features.double())
    assert all(relative_error(*pair) < 1e-5 for result in results for pair in zip(result, expected, strict=True))


def test_the_kernels_convolution_can_be_differentiated_twice(kernels):
    def gradient_of_the_penalty(block, features):
        (slope,) = torch.autograd.grad(block(features.requires_grad_()).square().sum(), features, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), block.conv.weight)[0]

    block, features = Conv(32, 2), torch.randn(1, 7, 5, 32)
    assert convolution.takes(features, block.conv)
    result = gradient_of_the_penalty(block, features.clone())
    assert relative_error(result, gradient_of_the_penalty(block.double(), features.double())) < 1e-4


def test_a_convolution_with_a_hook_or_autocast_runs_in_torch(kernels):
    layer, features = Conv(32, 1).conv, torch.randn(1, 5, 4, 32)
    assert convolution.takes(features, layer)
    assert not convolution.takes(features[..., :16], layer)
    with torch.autocast("cpu"):
        assert not convolution.takes(features, layer)
    with layer.register_forward_hook(lambda *_: None):
        assert not convolution.takes(features, layer)


def test_only_the_exact_classes_run_in_the_kernel(kernels, monkeypatch):
    runs, run = [], iterations.Fused.run
    monkeypatch.setattr(iterations.Fused, "run", lambda *arguments: runs.append(1) or run(*arguments))

    def is_fused(**models):
        runs.clear()
        PoSMIDLMA([Gain(0.5)] * 2, n_outer=1, **models)(noise(2, 9, 24, dtype=torch.complex64))
        return bool(runs)

    assert is_fused(source_model=Product([Networks(), NMF(3)]), spatial_model=IterativeProjection())
    assert is_fused(source_model=NMF(3))
    assert not is_fused(source_model=type("Edited", (NMF,), {})(3))
    assert not is_fused(source_model=Product([NMF(3), NMF(2)]))
    assert not is_fused(spatial_model=type("Edited", (IterativeProjection,), {})())


@pytest.mark.parametrize("edited", ["bss/sources/nmf.py", "networks/layers.py"])
def test_editing_the_code_that_the_kernel_mirrors_sets_it_aside_and_a_comment_doesnt(tmp_path, monkeypatch, edited):
    built = native.library(4).name
    for package in ("bss", "networks", "native"):
        shutil.copytree(REPO / "lightning_posm" / package, tmp_path / package)
    monkeypatch.setattr(native, "FOLDER", tmp_path / "native")
    code = (tmp_path / edited).read_text()
    (tmp_path / edited).write_text(f"{code}# a comment")
    assert native.library(4).name == built
    (tmp_path / edited).write_text(f"{code}ANOTHER_RULE = 1")
    assert native.library(4).name != built


def test_every_kind_of_gradient_goes_through_torch(kernels):
    x, separate = noise(2, 9, 24, dtype=torch.complex64), PoSMIDLMA([None, None], n_outer=1, n_inner=2)

    def loudness(gain):
        return separate(x * torch.stack([gain, gain**2]).view(2, 1, 1))[0].real.square().sum()

    gain = torch.tensor(0.7, requires_grad=True)
    (backward,) = torch.autograd.grad(loudness(gain), gain)
    assert torch.func.jvp(loudness, (gain.detach(),), (torch.tensor(1.0),))[1].item() == pytest.approx(
        backward.item(), rel=1e-3
    )


def test_without_a_compiler_it_installs_and_says_that_it_is_slower(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(REPO / "lightning_posm", source / "lightning_posm", ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(REPO / name, source)
    spawn("build", "-t", "wheel", command=[sys.executable, "-m", "hatchling"], cwd=source, CC="no-such-compiler")
    zipfile.ZipFile(next(source.glob("dist/*-any.whl"))).extractall(tmp_path / "site")
    script = "import torch, lightning_posm as p; print(p.PoSMIDLMA([None] * 2)(torch.randn(2, 9, 9) + 0j).shape)"
    printed = spawn(script, command=[sys.executable, "-c"], cwd=tmp_path / "site")
    assert (printed.count("C compiler"), "[2, 9, 9]" in printed) == (1, True)


def test_separating_leaves_the_allocator_alone(monkeypatch):
    script = (
        "import torch, lightning_posm as p; from lightning_posm.cli import memory; "
        "p.Separator.blind()(torch.randn(2, 16000), 8000); print('calls', memory.keep_freed_memory.cache_info().misses)"
    )
    assert "calls 0" in spawn(script, command=[sys.executable, "-c"])


@settings(max_examples=30)
@given(st.data(), st.integers(2, 13), st.integers(1, 40), st.integers(0, 999))
def test_the_kernel_refits_close_microphones_as_the_torch_code_does(kernels, data, n_tracks, n_bins, seed):
    deviation = noise(n_tracks, n_bins, data.draw(st.integers(6 * n_tracks, 120)), seed=seed).abs() ** 2
    mixing = torch.eye(n_tracks) + 0.2 / n_tracks**0.5 * noise(n_bins, n_tracks, n_tracks, seed=seed + 1)
    x = close.apply(mixing, deviation * noise(*deviation.shape, seed=seed + 2)).to(torch.complex64)
    players, weights = [0, *range(n_tracks - 1)] if n_tracks > 2 else [0, 1], 1 / (deviation.float() ** 2 + 0.01)

    def twice():
        return close.refit(x, players, weights, close.refit(x, players, weights)) - torch.eye(n_tracks)

    chosen = data.draw(st.sampled_from(kernels))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "load", lambda: None)
        expected = twice()
        patch.setattr(loading, "load", lambda: chosen)
        patch.setattr(close, "CleanedTracks", None)
        assert relative_error(twice(), expected) < 2e-3
