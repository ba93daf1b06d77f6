"""What each release stored still opens.

Each folder of stored/ was written by the release with that format version: quick.yaml for two steps at a width of 1 on
the `corpus` fixture, its export, and `evaluate --methods paper,default --alphas 0.5`. Absolute paths were replaced.
"""

import shutil
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from support import REPO, cli, in_a_room, logged, refusal, snr, table

from lightning_posm import InputError, Separator
from lightning_posm.evaluation.results import Results
from lightning_posm.training import ISTraining
from lightning_posm.weights import storage
from lightning_posm.weights.header import KEY

PAIR = ["vocals", "drums"]
SNR_WHEN_RELEASED = {1: 3.5518, 2: 3.5518, 3: 3.5538}  # of each one's model on `in_a_room`, by its own code


@pytest.fixture(params=SNR_WHEN_RELEASED)
def version(request):
    return request.param


@pytest.fixture
def stored(version, tmp_path):
    return shutil.copytree(Path(__file__).parent / f"stored/version-{version}", tmp_path / "stored")


def test_its_models_separate_as_they_did_and_keep_the_bundled_estimator(stored, version):
    images = in_a_room()
    for model in (stored / "model", stored / "run/checkpoints/best.ckpt"):
        separator = Separator.pretrained(PAIR, model=model)
        stems = separator(images.sum(0), 8000)
        assert snr(stems, images[:, 0]) == pytest.approx(SNR_WHEN_RELEASED[version], abs=1e-3)
        assert not separator.core.settings.unscaled_nmf
        assert separator.quality(stems, 8000).isfinite().all()
    with pytest.raises(InputError, match="a microphone for each"):
        Separator.pretrained([*PAIR, "rest"], model=stored / "model")(images.sum(0), 8000)


def test_its_run_resumes_from_its_config_with_a_new_best(stored, version, corpus):
    root = stored / "run"
    best = shutil.copy(root / "checkpoints/best.ckpt", root / "checkpoints/last.ckpt").read_bytes()
    assert ISTraining.load_from_checkpoint(root / "checkpoints/best.ckpt").sources == PAIR
    resume = ["fit", "--config", root / "config.yaml", "--trainer.default_root_dir", root, "--trainer.max_epochs=2"]
    resume += ["--data.root", corpus, "--data.allow_changed_corpus=true", "--ckpt_path=last"]
    assert "Adam" in refusal(*resume, "--model.optimizer=torch.optim.Adam")
    cli(*resume)
    assert len(logged(root, "train/loss")) == 2
    assert storage.read_checkpoint(root / "checkpoints/last.ckpt")["global_step"] == 4
    assert (root / "checkpoints/best-earlier-1.ckpt").exists() == (version == 1)  # whose scores can't be compared
    if version == 1:
        assert (root / "checkpoints/best-earlier-1.ckpt").read_bytes() == best


def test_its_results_keep_their_rows_under_todays_labels_and_take_more(stored, corpus, monkeypatch):
    monkeypatch.setattr(Results, "differences", lambda *_: [])  # Synthesised audio differs between processors.
    out, before = stored / "results", table(stored / "results/results.csv")
    command = ["evaluate", "--data", corpus, "--sources=vocals,drums", "--split=valid", "--out", out]
    cli(*command, "--methods=default,blind", "--model", stored / "model")
    renamed = {"ilrma": "ilrma-listing", "posm 0.5": "posm-listing 0.5", "posm-wx 0.5": "posm 0.5"}
    rows = table(out / "results.csv")
    assert [(row["label"], row["sdri"]) for row in rows[: len(before)]] == [
        (renamed.get(row["label"], row["label"]), row["sdri"]) for row in before
    ]
    assert {row["label"] for row in rows[len(before) :]} == {"blind"}
    assert "ilrma-listing" in (out / "report.html").read_text()


def test_its_configs_still_build_their_modules(stored, version, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(Trainer, "_fit_impl", lambda trainer, model, *_, **__: built.append(model))
    built = []
    for config in sorted(stored.glob("configs/*.yaml"), reverse=True):
        smaller = "--model.network.n_units=8" if config.stem == "paper" else "--model.weights=null"
        cli("fit", "--config", config, smaller, "--data.root", corpus, "--trainer.default_root_dir", tmp_path)
    expected = ["ISTraining", "FineTuning", "UnrolledTraining"][: 2 if version == 1 else 3]
    assert [type(module).__name__ for module in built] == expected


def test_a_config_that_leaves_the_form_of_the_nmf_out_keeps_the_listings():
    assert not ISTraining(separation={"alpha": 0.5}).separator(PAIR).settings.unscaled_nmf


def test_a_run_resumes_though_its_network_has_gained_an_argument(corpus, tmp_path):
    """Release 0.3's `BandNetwork` had no `inner_levels`."""
    fit = ["fit", "--config", REPO / "configs/quick.yaml", "--data.root", corpus, "--data.batches_per_epoch=1"]
    fit += ["--model.network={class_path: lightning_posm.networks.BandNetwork, init_args: {width: 1}}"]
    fit += ["--data.batch_size=1", "--trainer.limit_val_batches=0", "--trainer.default_root_dir", tmp_path]
    cli(*fit, "--trainer.max_epochs=1")
    last = tmp_path / "checkpoints/last.ckpt"
    checkpoint = torch.load(last)
    del checkpoint[KEY]["architecture"]["init_args"]["inner_levels"]
    torch.save(checkpoint, last)
    resume = [*fit, "--trainer.max_epochs=2", "--ckpt_path=last"]
    assert "inner_levels" in refusal(*resume, "--model.network.inner_levels=false")
    cli(*resume)
    assert torch.load(last)["global_step"] == 2
