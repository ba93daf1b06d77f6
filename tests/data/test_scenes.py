"""Training mixtures as rooms make them."""

import shutil
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.signal import coherence
from support import noise, read, relative_error

from lightning_posm import InputError, audio
from lightning_posm.bss import STFT
from lightning_posm.data import effects, simulation, swaying
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.sampling import Augmentation
from lightning_posm.data.scenes import Scenes

PLAIN = dict.fromkeys(["rest", "twins", "strangers", "noise", "quiet", "silences"], 0)


def draw(corpus, count=6, rank=0, kits=None, batch_size=1, **scenes):
    even = Augmentation(gain=(1, 1), normalise=True)
    options = {
        "segment_seconds": 2,
        "simulated_rooms": 3,
        "augmentation": even,
        "batch_size": batch_size,
        "kits": kits and [kits],
    }
    data = StemDataModule(
        corpus, multichannel=True, scenes=Scenes(**{"layouts": ((2, 2),)} | PLAIN | scenes), **options
    )
    data.setup("fit")
    data.batches.rank = rank
    return [data.mixer(data.batches[number])["examples"][0] for number in range(count)]


def levels(example):
    return 10 * (example["images"][0, :, 0].square().mean(-1) + 1e-20).log10()


def test_ranks_draw_different_mixtures_of_the_same_layouts(corpus):
    first, second = (draw(corpus, rank=rank, layouts=((2, 2), (5, 2), (3, 3))) for rank in (0, 1))
    for examples in (first, second):
        assert [each["images"].shape[1:] for each in examples] == [(2, 2, 16000), (5, 2, 16000), (3, 3, 16000)] * 2
    assert not any(torch.equal(a["images"], b["images"]) for a, b in zip(first, second, strict=True))


def test_a_batch_is_one_example_of_different_scenes(corpus, kits):
    everything = {"wide": 0.3, "kits": kits, "noise": 0.5, "lossy": 0.5, "silences": 0.5, "strangers": 0.5}
    for example in draw(corpus, 9, batch_size=4, close=(3,), split_kits=(1,), **everything):
        images, added = example["images"], example["noise"]
        assert images.shape[:2] == (4, len(example["sources"]))
        assert added.shape == (4, *images.shape[2:])
        mixtures = (images.sum(1) + added)[:, 0]
        assert (torch.corrcoef(mixtures).abs() - torch.eye(4)).max() < 0.9


def test_each_option_does_what_it_says(corpus):
    plain = draw(corpus)
    assert not any(each["noise"].any() or len(set(each["sources"])) < 2 for each in plain)
    assert all(each["sources"].count("rest") == 1 for each in draw(corpus, rest=1))
    assert all(len(set(each["sources"])) == 1 for each in draw(corpus, twins=1))
    for each in draw(corpus, noise=1) + draw(corpus, strangers=1):
        assert 1e-3 < each["noise"].std() / each["images"].sum(1).std() < 0.7
    gaps = [np.mean([float(levels(each).diff().abs()) for each in drawn]) for drawn in (plain, draw(corpus, quiet=1))]
    assert gaps[1] > gaps[0] + 6
    for each in draw(corpus, silences=1):
        power = each["images"][0, :, 0].unfold(-1, 400, 400).square().mean(-1)
        assert (power.amin(-1) < 1e-2 * power.mean(-1)).any()


def test_arrays_are_lines_and_coincident_near_and_spaced_pairs_and_dummy_heads():
    arrays = [simulation.draw_array(np.random.default_rng(seed)) for seed in range(50)]
    kinds = Counter((len(mics), mics[0].aim is None, mics[-1].offset - mics[0].offset < 0.04) for mics in arrays)
    assert set(kinds) == {(5, True, False), (2, True, False), (2, False, False), (2, False, True), (4, True, False)}


@pytest.mark.parametrize("options", [{"layouts": ((1, 2),)}, {"layouts": ()}, {"noise": 2}])
def test_bad_scenes_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Scenes(**options)


def test_two_players_of_one_instrument_never_play_the_same_samples(corpus):
    data = StemDataModule(corpus, segment_seconds=2, augmentation=Augmentation(same_track=1))
    data.setup("fit")
    for seed in range(20):
        sampler = data.batches.sampler
        pair = sampler.cut(sampler.draw(np.full((1, 2), sampler.sources.index("vocals")), np.random.default_rng(seed)))
        assert torch.corrcoef(pair)[0, 1] < 0.5


@pytest.mark.parametrize("scenes", [None, Scenes(((2, 2), (3, 2)), rest=0.5, strangers=1, twins=0)])
def test_a_sum_never_plays_against_its_own_parts(corpus, tmp_path, scenes):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    for track in root.glob("*/*"):
        audio.write_wav(track / "accompaniment.wav", read(track / "bass.wav") + read(track / "drums.wav"), 8000)
    options = {"segment_seconds": 1, "simulated_rooms": 1, "scenes": scenes, "multichannel": bool(scenes)}
    data, drawn = StemDataModule(root, sources=["vocals", "accompaniment"], **options), []
    data.setup("fit")
    sampler, draw = data.batches.sampler, data.batches.sampler.draw

    def spy(line_ups, rng):
        drawn.extend({sampler.sources[n] for n in line_up if n >= 0} for line_up in line_ups)
        return draw(line_ups, rng)

    sampler.draw = spy
    for number in range(3):
        data.batches[number]
    with_the_sum = [names for names in drawn if "accompaniment" in names]
    assert with_the_sum
    assert not any(names & {"bass", "drums"} for names in with_the_sum)


def rank_one_error(image):
    """The share of an image (2, samples) that no filter on its first microphone predicts in the second."""
    first, second = STFT(8192, 2048, "hann")(image)
    predicted = first * (second * first.conj()).sum(-1, keepdim=True) / first.abs().square().sum(-1, keepdim=True)
    return relative_error(predicted, second) ** 2


def test_wide_sources_are_not_points(corpus):
    errors = [
        np.median([rank_one_error(each["images"][0, each["sources"].index("drums")]) for each in drawn])
        for drawn in (draw(corpus, 9, layouts=((3, 2),), wide=wide) for wide in (0, 1))
    ]
    assert errors[1] > 2 * errors[0]


def test_a_frequent_instrument_plays_in_more_scenes(corpus):
    drawn = draw(corpus, 40), draw(corpus, 40, frequent=("bass",))
    usual, raised = (sum("bass" in each["sources"] for each in examples) for examples in drawn)
    assert raised >= 34 > usual  # two of three play, so 36 and 27 are expected


def test_a_frequent_name_that_is_not_trained_is_pointed_out(corpus, caplog):
    draw(corpus, 1, frequent=("bass", "vocal"))
    assert "frequent has 'vocal'" in caplog.text
    assert "'bass'" not in caplog.text


def test_a_run_may_have_close_microphones_and_no_array(corpus):
    assert all(each["tracks"] for each in draw(corpus, 3, layouts=(), close=(2,)))


def test_a_lossy_mixture_stays_in_time_with_its_images(corpus):
    for each in draw(corpus, 3, lossy=1):
        assert 1e-3 < each["noise"].std() / each["images"].sum(1).std() < 0.5


def test_each_drum_of_a_split_kit_is_loudest_in_its_own_microphone(corpus, kits):
    examples = draw(corpus, 10, kits=kits, split_kits=(1,))[1::2]
    with_both = [each for each in examples if each["images"][0, :2].flatten(1).any(1).all()]  # a beat may lack one
    assert len(with_both) >= 3
    for example in with_both:
        images, tracks = example["images"][0], example["tracks"]
        assert example["sources"][:2] == ["kick", "snare"]
        assert tracks[-1] == len(images) - 1
        shares = images.square().sum(-1) / images.sum(0).square().sum(-1)
        assert all(shares[drum, drum] > shares[drum, 1 - drum] for drum in (0, 1))


def test_a_dummy_head_shadows_the_far_ear_in_the_treble_only():
    ears = [((3, 3 + offset, 1.5), None if aim is None else aim + 90) for offset, aim in simulation.DUMMY_HEAD]
    responses = simulation.simulate((6, 6, 3), 0.3, ears, [(3, 5, 1.5)], 16000, max_order=0)
    far, near = torch.fft.rfft(simulation._ears(responses, 16000)[0], 16000).abs()
    assert 20 * (near / far).log10()[100] < 2
    assert 20 * (near / far).log10()[6000] > 15


def test_decorrelated_bleed_keeps_its_level_and_its_bass_and_loses_its_coherence_in_the_treble():
    signal = noise(1, 4 * 44100, dtype=torch.float32)
    changed = effects.decorrelate(signal[None], 44100, np.random.default_rng(3))[0]
    _, kept = coherence(signal[0].numpy(), changed[0].numpy(), nperseg=512)
    assert kept[1] > 0.98 > 0.5 > kept[-50:].mean()
    assert float(changed.std()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", [{"layouts": ((3, 2),)}, {"layouts": (), "close": (3,)}])
def test_singers_sway_and_drummers_stay(corpus, kind, monkeypatch):
    moved = []

    def swayed(parts, responses, metres, *more):
        moved.append(metres)
        return swaying.swayed(parts, responses, metres, *more)

    monkeypatch.setattr("lightning_posm.data.microphones.swayed", swayed)
    for example, metres in zip(draw(corpus, sway=1, **kind), moved, strict=True):
        singer, drummer = map(example["sources"].index, ("vocals", "drums"))
        assert example["images"].isfinite().all()
        assert 0.02 <= metres[singer].max() <= 0.15
        if example["tracks"]:
            assert not metres.diagonal().any()
            assert metres[drummer, singer] >= 0.02
        else:
            assert not metres[drummer].any()
