"""The short-window network, its bands, and its stage."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import in_a_room, noise, on_stage, relative_error, snr

from lightning_posm import BleedRemover, Separator
from lightning_posm.data.kits import load_kits
from lightning_posm.networks import FullBandNetwork
from lightning_posm.networks.filterbank import centres, filterbank
from lightning_posm.separator.masking import FullBandStage
from lightning_posm.separator.separator import separator_around
from lightning_posm.weights import Tuning, storage

PAIR = ["vocals", "drums"]


@given(st.integers(94, 4500))
def test_bands_keep_a_constant_and_interpolate_a_slope(n_bins):
    bank = filterbank(n_bins, torch.zeros((), dtype=torch.float64))
    pooled = bank.pool(torch.ones(n_bins, dtype=torch.float64))
    is_whole = torch.from_numpy(centres()[: len(pooled)] + 16 < n_bins)
    assert torch.allclose(pooled[is_whole], pooled.new_ones(()))
    assert torch.allclose(bank.spread(torch.ones_like(pooled)), pooled.new_ones(()))
    covered = min(n_bins, int(centres()[len(pooled) - 1]))
    slope = bank.spread(torch.from_numpy(centres()[: len(pooled)]))
    assert torch.allclose(slope[:covered], torch.arange(covered, dtype=torch.float64))


@pytest.mark.parametrize("rate", [4000, 11025, 96000])
def test_the_stage_keeps_each_microphones_sum_and_ignores_level_and_order(rate):
    torch.manual_seed(0)
    stems = noise(2, 3, rate // 2, dtype=torch.float32)
    network, names = FullBandNetwork([*PAIR, "rest"], width=2), [*PAIR, "harp"]
    refined = FullBandStage(network, names, rate, Tuning()).of_array(stems.sum(1), stems, stems)
    assert relative_error(refined.sum(1), stems.sum(1)) < 1e-5
    assert relative_error(refined, stems) > 2e-3
    other = 1e-3 * stems.flip(1)
    reversed_ = FullBandStage(network, names[::-1], rate, Tuning()).of_array(other.sum(1), other, other)
    assert relative_error(1e3 * reversed_.flip(1), refined) < 1e-3


def test_without_the_post_filter_the_result_is_one_fixed_filter():
    """So a stretch that is played twice is separated alike, whatever else is around it."""
    mixture = in_a_room(seconds=4, rate=16000).sum(0)[:, :61440]
    separator = Separator.pretrained(PAIR, post_filter=0, spatial="ip", follows_moves=False)
    first, _, inverted = separator(torch.cat([mixture, mixture.flip(1), -0.1 * mixture], 1), 16000).chunk(3, 1)
    assert relative_error(-10 * inverted[:, 17000:-17000], first[:, 17000:-17000]) < 1e-3


def test_the_bundled_network_gains_in_the_treble_of_a_wide_source(play):
    """The drums come from two places in turn, so that no fixed filter cancels them."""
    vocals, here, there = play(("vocals", "drums", "drums"), 8, 44100)[:, ::2]
    share = torch.sin(torch.arange(here.shape[-1]) / 5000) ** 2
    images = torch.stack([vocals, share * here + (1 - share) * there])
    model = storage.load_model(storage.BUNDLED)
    with_it, without = (
        snr(*(torch.fft.rfft(each)[:, 32000:].real for each in (separator(images.sum(0), 44100), images[:, 0])))
        for separator in (separator_around(each, PAIR) for each in (model, replace(model, full_band=None)))
    )
    assert with_it > without + 1.5


def test_a_split_kit_cleans_each_drum_and_leaves_the_overheads_whole(real_data):
    (kit,) = load_kits([real_data / "kits/muldjord"], 22050)
    remover, gains = BleedRemover.pretrained(["kick", "snare", "hihat", "overhead", "overhead"]), []
    for seed in range(3):  # each has other microphones, and so more or less bleed
        beat = kit.play(1, 8 * 22050, np.random.default_rng(seed))[0][:, [0, 1, 2, 4, 5]]
        tracks, own = beat.sum(0), beat[range(3), range(3)]
        cleaned = remover(tracks, 22050)
        gains.append(snr(cleaned[1:3], own[1:]) - snr(tracks[1:3], own[1:]))
        assert relative_error(cleaned[3:], tracks[3:]) < 1e-5
    assert min(gains) > 0
    assert np.mean(gains) > 4


def test_audio_that_a_codec_has_low_passed_gets_nothing_above_its_edge():
    tracks, _ = on_stage(rate=32000, seconds=4)
    cleaned = BleedRemover.pretrained(["vocals", "bass", "drums"])(tracks, 32000)
    power = torch.fft.rfft(cleaned * torch.hann_window(cleaned.shape[-1])).abs().square()
    assert power[:, 4 * 9000 :].sum() < 1e-5 * power.sum()
