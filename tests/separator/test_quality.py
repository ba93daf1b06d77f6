"""Estimated SDR, and the notices about stems that may have failed."""

import pytest
import torch
from support import cli, relative_error

from lightning_posm import BleedRemover, InputError, Separator, audio
from lightning_posm.separator import quality
from lightning_posm.separator.quality import QualityEstimate, QualityEstimator
from lightning_posm.weights import storage

PAIR = ("vocals", "drums")


KNOWN = ["vocals", "bass", "drums", "guitar", "other"]


def estimator(**options):
    return QualityEstimator(PAIR, 8000, network=storage.bundled_estimator(), **options)


def judged(names, holds, purity, energy=(1.0, 1.0)):
    chances = torch.eye(len(KNOWN))[[KNOWN.index(name) for name in holds]]
    return QualityEstimate(list(names), KNOWN, torch.tensor(energy), torch.tensor(purity), chances)


@pytest.mark.parametrize(
    ("names", "holds", "purity", "energy", "coherence", "words"),
    [
        (PAIR, PAIR, (15.0, 15.0), (1.0, 1.0), 0.999, None),
        (("other", "rest"), ("guitar", "bass"), (15.0, 15.0), (1.0, 1.0), 0.5, None),
        (("other", "guitar"), ("guitar", "other"), (15.0, 15.0), (1.0, 1.0), 0.5, None),
        (PAIR, ("guitar", "drums"), (15.0, 15.0), (1.0, 1.0), 0.5, "vocals may not be playing. Try the name guitar"),
        (PAIR, ("drums", "drums"), (15.0, 15.0), (1.0, 1.0), 0.5, "Leave out the name"),
        (PAIR, PAIR, (15.0, 30.0), (1e-5, 1.0), 0.5, "nearly silent"),
        (PAIR, PAIR, (0.0, 15.0), (1.0, 1.0), 0.999, "one direction"),
        (PAIR, ("drums", "drums"), (15.0, 15.0), (1.0, 1.0), 0.999, "one direction"),
        (PAIR, PAIR, (0.0, 15.0), (1.0, 1.0), 0.5, "more players than names"),
    ],
)
def test_each_doubt_names_its_cause(names, holds, purity, energy, coherence, words):
    told = list(quality.notices_of_stems(judged(names, holds, purity, energy), names, coherence, KNOWN))
    assert len(told) == bool(words)
    assert all("vocals is doubtful" in notice and words in notice for notice in told)


def test_an_unknown_name_is_not_vouched_for():
    estimate = judged(["banjo", None], PAIR, (15.0, 15.0))
    assert estimate.sdr.isnan().tolist() == [True, False]
    (notice,) = quality.notices_of_stems(estimate, ["banjo", "source2"], 0.5, KNOWN)
    assert "doesn't know banjo" in notice


@pytest.fixture(scope="module")
def stems(play):
    return play(PAIR, 24, 8000)[:, 0]


def test_quality_follows_the_true_sdr_at_any_level_and_rate(stems):
    separator, stems = Separator.pretrained(PAIR), stems / stems.std(1, keepdim=True)
    leaking = torch.stack([stems + 10 ** (-sdr / 20) * (stems.flip(0) - stems) for sdr in (8, 16, 30)])
    quality = separator.quality(leaking, 8000)
    assert (quality.diff(dim=0) > 2).all()
    assert quality[1].tolist() == pytest.approx([14.5, 14.5], abs=5)
    assert relative_error(separator.quality(1e-12 * leaking.double(), 8000), quality) < 1e-3
    assert relative_error(separator.quality(audio.resample(leaking, 8000, 44100), 44100), quality) < 0.15
    assert separator.quality(stems.flip(0), 8000).max() < 0


def test_blocks_of_any_size_are_judged_alike(stems):
    whole, in_blocks = estimator(), estimator()
    whole.add(stems)
    for block in stems.split(7001, -1):
        in_blocks.add(block)
    assert relative_error(in_blocks.result().sdr, whole.result().sdr) < 1e-5


@pytest.mark.parametrize("module", [Separator.pretrained(PAIR), BleedRemover.pretrained(PAIR)], ids=type)
def test_silence_and_a_moment_have_a_quality_and_bad_stems_are_refused(module, stems):
    assert all(module.quality(each, 8000).isfinite().all() for each in (0 * stems, stems[:, :100]))
    for bad, cause in ((stems.repeat(2, 1), "2, samples"), (stems * torch.nan, "NaN")):
        with pytest.raises(InputError, match=cause):
            module.quality(bad, 8000)


def test_a_wrong_name_gets_a_notice_and_its_stem_all_the_same(play, tmp_path, caplog):
    audio.write_wav(tmp_path / "take.wav", play(PAIR, 24, 8000)[:, :2].sum(0), 8000)
    cli("separate", tmp_path / "take.wav", "--sources=vocals,drums", "--out", tmp_path / "right")
    assert "doubtful" not in caplog.text
    cli("separate", tmp_path / "take.wav", "--sources=bass,drums", "--out", tmp_path / "wrong")
    assert "is doubtful: it sounds like vocals" in caplog.text
    assert (tmp_path / "wrong/take/bass.wav").exists()


def test_a_python_call_warns_about_a_wrong_name(play, caplog):
    Separator.pretrained(["bass", "drums"])(play(PAIR, 24, 8000)[:, :2].sum(0), 8000)
    assert "bass is doubtful" in caplog.text


def test_a_name_that_the_model_lacks_is_not_advised():
    (notice,) = quality.notices_of_stems(judged(PAIR, ("guitar", "drums"), (15.0, 15.0)), PAIR, 0.5, PAIR)
    assert "Try the name" not in notice


def test_of_a_long_recording_it_hears_a_part_but_no_players_only_solo(stems):
    long = stems.repeat(1, 10)
    long[0, : -30 * 8000] = long[0, -22 * 8000 :] = 0
    whole, in_part = estimator(), estimator(n_samples=100 * long.shape[1])
    whole.add(long)
    in_part.add(long)
    assert torch.equal(in_part.result().energy, whole.result().energy)
    assert in_part.heard[0] > 0.4 * whole.heard[0]
    assert in_part.heard[1] < 0.3 * whole.heard[1]
