"""Recorded images, several models, other programs' estimates, and methods of one's own."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import cli, few_iterations, hiss, in_a_room, logged, refusal, table

from lightning_posm import audio
from lightning_posm.evaluation import experiment, metrics
from lightning_posm.evaluation.methods import PEERS
from lightning_posm.weights import storage


def means(folder, measure="sdri"):
    return {cell["label"]: float(cell[measure]) for cell in table(folder / "summary.csv") if cell["pair"] == "all"}


@pytest.fixture
def two_of_a_kind(tmp_path):
    """A folder of takes with no splits, and the images of its one take."""
    images = in_a_room(("vocals", "bass", "drums"), seconds=3, rate=11025)
    (folder := tmp_path / "takes/one").mkdir(parents=True)
    for name, image in zip(("vocals", "vocals-2", "drums"), images, strict=True):
        audio.write_wav(folder / f"{name}.wav", image, 11025)
    return folder.parent, images


def test_images_are_scored_as_they_are_against_estimates_named_or_not(two_of_a_kind, tmp_path):
    takes, images = two_of_a_kind
    noisy = images[:, 0] + images[:, 0].std(1, keepdim=True) * hiss(images[:, 0], -20)
    audio.write_stems(tmp_path / "named/one", ["vocals-2", "vocals", "drums"], [noisy], 11025)
    audio.write_stems(tmp_path / "misnamed/one", ["drums", "vocals", "vocals-2"], [noisy], 11025)
    audio.write_stems(tmp_path / "blind/one", ["c", "a", "b"], [noisy], 11025)
    estimates = [f"--estimates={name}={tmp_path / name}" for name in ("named", "misnamed", "blind")]
    command = ["evaluate", "--data", takes, "--images", "--methods=ilrma", *estimates, "--out", tmp_path / "out"]
    assert "fewer microphones than sources: ilrma" in cli(*command, "--museval")
    scores = means(tmp_path / "out", "si_sdr")
    assert (scores["named"], scores["blind"]) == pytest.approx((20, 20), abs=0.2)
    assert scores["misnamed"] < 0
    assert means(tmp_path / "out", "museval_sdr")["named"] == pytest.approx(20, abs=2)
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        words in page for words in ("11025 Hz", takes.name, "lightning-posm evaluate", "the bundled one", "SI-SDR")
    )

    assert str(tmp_path) not in page + (tmp_path / "out/experiment.json").read_text()

    audio.write_wav(tmp_path / "blind/one/a.wav", noisy[0], 11025)
    assert "other files of blind" in refusal(*command)
    (tmp_path / "blind/one/a.wav").unlink()
    assert "2 estimates for 3 sources" in refusal(*command, "--overwrite")


@few_iterations()
def test_multichannel_stems_are_said_to_be_mixed_down_unless_they_are_images(recorded, trained, fit, tmp_path):
    options = ["--data", recorded, "--methods=idlma", "--model", trained / "checkpoints/last.ckpt"]
    assert cli("evaluate", *options, "--out", tmp_path / "mono").count("mixed down") == 1
    assert "mixed down" not in cli("evaluate", *options, "--images", "--out", tmp_path / "images")
    training = ["--data.root", recorded, "--model.sources=[vocals,drums]", "--data.images=true", "--model.weights=null"]
    root = fit(*training, "--data.extra_groups=[]", config="finetune.yaml")
    assert logged(root, "val/scored_references") == [2]


@few_iterations()
def test_several_models_are_compared_and_changed_settings_are_never_reused(corpus, trained, tmp_path):
    model = storage.load_model(trained / "checkpoints/last.ckpt")
    shorter = replace(model, info=replace(model.info, separation=replace(model.info.separation, n_outer=1)))
    storage.save_model(model, tmp_path / "a")
    storage.save_model(shorter, tmp_path / "b")
    command = ["evaluate", "--data", corpus, "--split=valid", "--sources=vocals,drums", "--model", tmp_path / "a"]
    cli(*command, "--model", tmp_path / "b", "--methods=default,blind", "--out", tmp_path / "both")
    assert list(means(tmp_path / "both")) == ["default (a)", "blind", "default (b)"]
    assert sum(row["pair"] == "all" for row in table(tmp_path / "both/differences.csv")) == 6

    cli(*command, "--methods=default", "--out", tmp_path / "one")
    storage.save_model(shorter, tmp_path / "a", overwrite=True)
    assert "other settings of default" in refusal(*command, "--methods=default", "--out", tmp_path / "one")


def test_the_peers_methods_and_ones_own_are_scored(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "improvement_by_iteration", lambda *_: [])
    (tmp_path / "half.yaml").write_text(json.dumps({"class_path": "support.SharedMixture", "init_args": {"gain": 0.5}}))
    data = shutil.copytree(corpus / "valid", tmp_path / "data/test").parent
    methods = f"--methods=peers,support.SharedMixture,{tmp_path / 'half.yaml'}"
    cli("evaluate", "--data", data, "--sources=vocals,bass", methods, "--device=cpu", "--out", tmp_path / "out")
    scores = means(tmp_path / "out")
    assert list(scores) == [*PEERS, "SharedMixture", "half"]
    assert scores["half"] == pytest.approx(0, abs=1e-3)
    assert min(scores[name] for name in PEERS if name != "ilrma-t-iss") > 1  # untouched is 0


def test_si_sdr_by_hand():
    references = in_a_room()[:, 0].double()
    estimates = 3 * references + references.flip(0)
    for estimate, reference, value in zip(
        estimates.numpy(), references.numpy(), metrics.si_sdr(estimates, references), strict=True
    ):
        target = reference * (estimate @ reference) / (reference @ reference)
        assert float(value) == pytest.approx(
            10 * np.log10((target**2).sum() / ((estimate - target) ** 2).sum()), abs=1e-3
        )
