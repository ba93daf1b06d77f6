"""Training mixtures as rooms make them."""

from collections import Counter

import numpy as np
import pytest
import torch

from lightning_posm import InputError
from lightning_posm.data import setups
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.sampling import Augmentation
from lightning_posm.data.scenes import Scenes

PLAIN = dict.fromkeys(["rest", "twins", "strangers", "noise", "quiet", "silences"], 0)


def draw(corpus, count=6, rank=0, **scenes):
    even = Augmentation(gain=(1, 1), normalise=True)
    options = {"segment_seconds": 2, "simulated_rooms": 3, "augmentation": even, "batch_size": 1}
    data = StemDataModule(
        corpus, multichannel=True, scenes=Scenes(**{"layouts": ((2, 2),)} | PLAIN | scenes), **options
    )
    data.setup("fit")
    data.batches.rank = rank
    return [data.batches[number]["examples"][0] for number in range(count)]


def levels(example):
    return 10 * (example["images"][0, :, 0].square().mean(-1) + 1e-20).log10()


def test_ranks_draw_different_mixtures_of_the_same_layouts(corpus):
    first, second = (draw(corpus, rank=rank, layouts=((2, 2), (5, 2), (3, 3))) for rank in (0, 1))
    for examples in (first, second):
        assert [each["images"].shape[1:] for each in examples] == [(2, 2, 16000), (5, 2, 16000), (3, 3, 16000)] * 2
    assert not any(torch.equal(a["images"], b["images"]) for a, b in zip(first, second, strict=True))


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


def test_arrays_are_lines_and_coincident_near_and_spaced_pairs():
    arrays = [setups.draw_array(np.random.default_rng(seed)) for seed in range(50)]
    kinds = Counter((len(mics), mics[0].aim is None, mics[-1].offset - mics[0].offset < 0.04) for mics in arrays)
    assert set(kinds) == {(5, True, False), (2, True, False), (2, False, False), (2, False, True)}


@pytest.mark.parametrize("options", [{"layouts": ((1, 2),)}, {"noise": 2}])
def test_bad_scenes_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Scenes(**options)
