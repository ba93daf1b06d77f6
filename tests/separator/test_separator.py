import pytest
import torch
from support import in_a_room, noise, relative_error, snr

from lightning_posm import InputError, PoSMIDLMA, Separator, separator
from lightning_posm.evaluation import metrics
from lightning_posm.recording import Waveform

SOURCES = ("vocals", "drums")


@pytest.fixture(scope="module")
def separate():
    return Separator.pretrained(SOURCES)


@pytest.mark.parametrize("rate", [6000, 8000, 44100])
def test_stems_are_named_whole_and_sum_to_the_reference(separate, rate):
    images = in_a_room(rate=rate)[..., :-3]
    stems = separate(images.sum(0), rate)
    assert stems.shape == images[:, 0].shape
    assert relative_error(stems.sum(0), images.sum(0)[0]) < 1e-5
    assert snr(stems, images[:, 0]) > 8


def test_batched_differentiable_and_repeatable():
    state, mixture = torch.get_rng_state(), in_a_room(seconds=2).sum(0)
    separate = Separator.pretrained(["Vocals", "REST"], n_outer=3, n_inner=1)
    batch = torch.stack([mixture, 1e-20 * mixture.flip(0)])[None].requires_grad_()
    stems = separate(batch, 8000)
    assert relative_error(1e20 * stems[0, 1], separate(mixture.flip(0), 8000)) < 1e-2
    stems[0, 0, 0].square().sum().backward()
    assert 0 < batch.grad.norm() < torch.inf
    assert separate(mixture.double(), 8000).dtype == torch.float64
    assert torch.equal(state, torch.get_rng_state())


def test_clean_items_share_a_batch_and_a_damaged_one_goes_alone():
    separate, mixture, sizes = Separator.pretrained(SOURCES, n_outer=1, post_filter=0), in_a_room().sum(0), []
    separate.core.networks[0].network.register_forward_hook(lambda _, __, output: sizes.append(len(output.deviation)))
    batch = torch.stack([mixture, mixture.flip(0), 2 * mixture, mixture * (torch.arange(64000) > 16000)])
    stems = separate(batch, 8000)
    assert sizes == [3, 1]
    assert relative_error(stems, torch.stack([separate(item, 8000) for item in batch])) < 1e-3


def test_blind_and_idlma_separate():
    images = in_a_room()
    for separate in (Separator.blind(), Separator.pretrained(SOURCES, method="idlma")):
        assert snr(metrics.best_order(separate(images.sum(0), 8000), images[:, 0]), images[:, 0]) > 6


def test_rest_gets_a_source_for_each_player_only_if_it_is_a_band(play):
    images = play(("vocals", "bass", "drums"), 24, 8000)[:, :2]
    chosen, linear = (Separator.pretrained(["rest", "vocals"], **each) for each in ({}, {"spatial": "ip"}))
    assert torch.equal(chosen(images[:2].sum(0), 8000), linear(images[:2].sum(0), 8000))
    stems = chosen(images.sum(0), 8000, images=True)
    assert relative_error(stems.sum(0), images.sum(0)) < 1e-4
    assert snr(stems[1, 0], images[0, 0]) > snr(linear(images.sum(0), 8000)[1], images[0, 0]) + 0.5


def test_a_band_as_rest_uses_spare_microphones():
    images = in_a_room(("vocals", "bass", "drums"), n_mics=4)
    chosen, linear = (Separator.pretrained(["vocals", "rest"], **each) for each in ({}, {"spatial": "ip"}))
    stems = chosen(images.sum(0), 8000, ref_mic=2)
    assert relative_error(stems.sum(0), images.sum(0)[2]) < 1e-4
    assert snr(stems[0], images[0, 2]) > snr(linear(images.sum(0), 8000, ref_mic=2)[0], images[0, 2]) + 0.5


def test_images_channels_and_reference(separate):
    images = in_a_room(n_mics=4)
    stems = separate(images.sum(0), 8000, channels=[3, 0, 1], ref_mic=1, images=True)
    assert relative_error(stems.sum(0), images.sum(0)[[3, 0, 1]]) < 1e-4
    assert snr(stems, images[:, [3, 0, 1]]) > 8
    assert relative_error(separate(images.sum(0), 8000, channels=[3, 0, 1], ref_mic=1), stems[:, 2]) < 1e-4


def test_dead_and_duplicate_channels_are_dropped_with_a_notice(separate, caplog):
    left, right = mixture = in_a_room().sum(0)
    stems = separate(torch.stack([1e-7 * noise(len(left), dtype=torch.float32), left, -0.5 * left, right]), 8000)
    assert relative_error(stems, separate(mixture, 8000)) < 1e-4
    assert "channel 0 is silent" in caplog.text
    assert "channel 2 is identical to channel 1" in caplog.text


def test_a_long_recording_is_fitted_on_stretches_and_joined_without_seams(separate, monkeypatch):
    images = in_a_room(seconds=40)
    monkeypatch.setattr(separator.fitting, "FIT_SECONDS", 24)
    in_one_block = separate(images.sum(0), 8000)
    monkeypatch.setattr(separator.fitting, "BLOCK_FRAMES", 50)
    stems = separate(images.sum(0), 8000)
    assert relative_error(stems.sum(0), images.sum(0)[0]) < 1e-5
    assert snr(stems, in_one_block) > 30
    assert snr(stems, images[:, 0]) > 12


def test_a_long_band_is_rendered_in_blocks_about_as_well_as_in_one_piece(monkeypatch):
    names = ("vocals", "bass", "drums")
    images, separate = in_a_room(names, 24, 16000), Separator.pretrained(names)
    in_one_piece = separate(images.sum(0), 16000)
    monkeypatch.setattr(separator.fitting, "FIT_SECONDS", 20)
    monkeypatch.setattr(separator.fitting, "BLOCK_FRAMES", 40)
    stems = separate(images.sum(0), 16000)
    assert relative_error(stems.sum(0), images.sum(0)[0]) < 1e-4
    assert snr(stems, images[:, 0]) > snr(in_one_piece, images[:, 0]) - 1.5


def test_the_networks_start_from_given_stems(separate):
    images = separate.stft(in_a_room())
    x, truth, core = images.sum(0), images[:, 0], PoSMIDLMA([torch.nn.Identity()] * 2, 0, n_outer=1)
    for stems in (truth, truth.flip(0)):
        assert relative_error(core.fit(x, stems=stems).stems(), stems) < 0.2
    with pytest.raises(InputError, match="stems need the shape"):
        core.fit(x, stems=truth[..., 1:])


def test_going_on_after_an_iteration_is_the_same_as_not_stopping(separate):
    x = separate.stft(in_a_room().sum(0))
    half, whole = (PoSMIDLMA(list(separate.core.networks), 0, n_outer=n, n_inner=2) for n in (2, 4))
    first = half.fit(x)
    resumed = half.fit(3 * x, start=first.spatial_fit(), stems=3 * first.stems())
    assert relative_error(resumed.stems(), 3 * whole.fit(x).stems()) < 1e-2


def test_a_fit_says_what_was_chosen_and_renders_only_its_own_recording(separate):
    mixture = in_a_room(seconds=3).sum(0)
    fit = separate.fit(recording := Waveform(mixture, 8000))
    (words,) = fit.describe()
    assert "From 0.0 to 3.0 s: IterativeProjection on the channels 0, 1" in words
    assert torch.equal(torch.cat(list(separate.render(recording, fit)), -1), separate(mixture, 8000))
    with pytest.raises(InputError, match="another recording"):
        separate.render(Waveform(2 * mixture, 8000), fit)


def test_minus_gives_one_player_and_the_recording_without_them(separate):
    images = in_a_room(seconds=4)
    parts = separate(images.sum(0), 8000, minus="kit")
    assert relative_error(parts.sum(0), images.sum(0)) < 1e-6
    assert snr(parts, images.flip(0)) > 8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.T, "axes swapped"),
        (lambda x: x[0], "mono"),
        (lambda x: x[:, :0], "empty"),
        (lambda x: x.short(), "floating-point"),
        (lambda x: x.numpy(), "tensor"),
        (lambda x: x * 0 + 0.3, "silent"),
        (lambda x: x.repeat(33, 1), "limit of 64"),
        (lambda x: x[:, :1].expand(2, 8000 * 3600 * 25), "24 hours"),
    ],
)
def test_bad_tensors_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        Separator.blind()(change(in_a_room().sum(0)), 8000)


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (["vocals", "harp"], "bass, drums, guitar"),
        (["bass"], "rest"),
        (["../a", "b"], "no source name"),
        ("vocals,bass", "list"),
    ],
)
def test_bad_sources_are_refused(sources, cause):
    with pytest.raises(InputError, match=cause):
        Separator.pretrained(sources)


@pytest.mark.parametrize(("index", "expected"), [(10, 24.87), (22, 22.82), (34, 16.04)])
def test_the_bundled_models_score_is_pinned(benchmark_mixtures, index, expected):
    recording = benchmark_mixtures[index]
    stems = Separator.pretrained(recording["sources"])(recording["images"].sum(0), 8000)
    assert float(metrics.score(stems, recording["images"][:, 0]).sdri.mean()) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("alpha", [0, 1e-5, 1e-3, 0.5, 1])
def test_algorithm_1_stays_finite_on_real_music(benchmark_mixtures, alpha):
    """One mixture of each pair. `lightning-posm evaluate` runs all 36."""
    for recording in benchmark_mixtures.examples():
        bundled = Separator.pretrained(recording["sources"])
        core = PoSMIDLMA(list(bundled.core.networks), alpha)
        assert core(bundled.stft(recording["images"].sum(0))).isfinite().all()


def test_a_band_gets_more_network_updates_than_a_pair_unless_they_are_given():
    pair, band = (Separator.pretrained(names) for names in (SOURCES, ["vocals", "bass", "drums", "guitar"]))
    assert band.core.settings.n_outer == pair.core.settings.n_outer + 4
    assert Separator.pretrained(band.sources, n_outer=3).core.settings.n_outer == 3
