import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import noise, relative_error

from lightning_posm import InputError
from lightning_posm.bss import STFT, hermitian, stft
from lightning_posm.bss.sources.dnn import wiener_filter


@given(st.integers(1, 400), st.sampled_from([2, 4]), st.sampled_from(["hamming", "hann", "sine"]))
def test_the_inverse_stft_restores_the_waveform(length, overlap, window):
    stft, waveform = STFT(64, 64 // overlap, window), noise(2, length, dtype=torch.float64)
    assert relative_error(stft.inverse(stft(waveform), length), waveform) < 1e-10


def test_stft_and_consistency_agree_with_torch():
    waveform, spectrogram = noise(320, dtype=torch.float64), noise(33, 11)
    setup = {"n_fft": 64, "hop_length": 32, "window": torch.hamming_window(64, dtype=torch.float64)}

    def forward(samples):
        return torch.stft(samples, **setup, pad_mode="constant", return_complex=True)

    assert relative_error(STFT(64, 32)(waveform), forward(waveform)) < 1e-12
    assert relative_error(STFT(64, 32).make_consistent(spectrogram), forward(torch.istft(spectrogram, **setup))) < 1e-12


def test_a_hop_that_doesnt_divide_the_window_is_refused():
    with pytest.raises(InputError, match="hop_length"):
        STFT(64, 24)


@pytest.mark.parametrize("rate", [4000, 11025, 22050, 44100, 48000, 384000])
def test_a_stretched_stft_keeps_the_bins_frequencies(rate):
    assert rate / stft.at_rate(STFT(), rate / 8000).n_fft == pytest.approx(8000 / 4096, rel=0.01)


@given(st.integers(2, 8), st.integers(0, 1000))
def test_packing_and_inversion_agree_with_linalg(size, seed):
    x = noise(5, size, 30, seed=seed)
    packed = hermitian.pack_outer(x).sum(-1).T
    assert relative_error(hermitian.unpack(packed).movedim(-1, 0), x @ x.mH) < 1e-12
    assert relative_error(hermitian.inverse(packed).movedim(-1, 0), torch.linalg.inv(x @ x.mH)) < 1e-10


def nearly_singular(size, smallest, seed):
    """Packed matrices whose eigenvalues are 1 or `smallest`, as those of microphones a few millimetres apart."""
    vectors = torch.linalg.qr(noise(20, size, size, seed=seed)).Q
    values = torch.tensor([1, 1] + [smallest] * (size - 2), dtype=torch.float64)
    return hermitian.pack(((vectors * values) @ vectors.mH).movedim(0, -1))


@given(st.integers(3, 5), st.integers(0, 1000))
def test_nearly_singular_matrices_keep_their_inverse_and_their_root(size, seed):
    B, C = nearly_singular(size, 1e-5, seed), nearly_singular(size, 1e-12, seed + 1)
    assert relative_error(hermitian.sandwich(B, hermitian.pack(hermitian.inverse(B.float())).double()), B) < 0.02
    G = hermitian.solve_riccati(B, C)
    assert torch.linalg.eigvalsh(hermitian.unpack(G).movedim(-1, 0)).min() > 0
    assert relative_error(hermitian.sandwich(G, B), C) < 1e-3


def test_the_wiener_filter_gives_leaks_back():
    stems, deviation = torch.tensor([3.0, 1.0]).view(2, 1, 1), torch.tensor([6.0, 2.0]).view(2, 1, 1)
    first = 3 * 9 / (9 + 0.1 * 1) + 1 * 0.1 * 9 / (1 + 0.1 * 9)
    assert wiener_filter(stems, deviation, 0.1).flatten().tolist() == pytest.approx([first, 4 - first], rel=1e-5)
