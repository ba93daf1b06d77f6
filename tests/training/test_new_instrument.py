"""Going on from the bundled model: a new name beside the old ones, and a model for speech."""

import shutil

import pytest
import torch
from support import BRIEF, REPO, band, cli, few_iterations, in_a_room, logged, refusal

from lightning_posm import audio
from lightning_posm.separator.separator import separator_around
from lightning_posm.weights import building, storage


@few_iterations()
def test_a_taught_model_knows_the_new_name_and_keeps_the_old_ones_and_their_settings(corpus, tmp_path, caplog):
    (tmp_path / "solos").mkdir()
    for seed in range(3):
        audio.write_wav(tmp_path / f"solos/take {seed}.wav", band(30 + seed, 3)["vocals"], 8000)
    options = ["--model.sources=[banjo]", f"--data.solos.banjo={tmp_path / 'solos'}", "--data.root", corpus]
    options += ["--data.groups=[[banjo,drums]]", "--trainer.default_root_dir", tmp_path]
    cli("fit", "--config", REPO / "configs/new_instrument.yaml", *BRIEF, *options)
    cli("export", tmp_path / "checkpoints/last.ckpt", "--out", tmp_path / "model")

    bundled, taught = storage.load_model(storage.BUNDLED), storage.load_model(tmp_path / "model")
    assert set(taught.networks) == {*bundled.networks, "banjo"}
    assert (taught.info.separation, taught.info.full_rank) == (bundled.info.separation, bundled.info.full_rank)
    mixture = in_a_room(seconds=3).sum(0)
    assert torch.equal(*(separator_around(each, ["vocals", "drums"])(mixture, 8000) for each in (bundled, taught)))
    separator = separator_around(taught, ["banjo", "drums"])
    stems = separator(mixture, 8000)
    assert not torch.allclose(stems, separator_around(taught, ["other", "drums"])(mixture, 8000), atol=1e-6)
    assert separator.quality(stems, 8000).isnan().tolist() == [True, False]


@pytest.mark.parametrize("sources", [["banjo"], ["banjo", "harp"]])
def test_teaching_goes_on_with_an_added_name_and_leaves_the_first_names_frozen(sources):
    model = storage.load_model(storage.BUNDLED)
    architecture, (banjo,) = building.continued(model.networks, model.info.architecture, ["banjo"])
    joint = banjo.network.requires_grad_()
    building.continued(model.networks | {"banjo": banjo}, architecture, sources)
    trained = {name.split(".")[1] for name, each in joint.named_parameters() if each.requires_grad}
    assert trained == {str(len(joint.adapters) - 1 - n) for n in range(len(sources))}


@few_iterations()
def test_a_corpus_of_talkers_trains_a_model_at_another_rate(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, split in enumerate(["train"] * 4 + ["valid"] * 2):
        (folder := tmp_path / f"speech/{split}/{seed}").mkdir(parents=True)
        audio.write_wav(folder / "speech.wav", band(40 + seed, 3)["vocals"], 8000)
    shutil.copytree(corpus / "train", tmp_path / "music/train")
    options = [*BRIEF, "--data.root=speech", "--data.extra_roots+=music", "--data.groups=[[speech,speech]]"]
    cli("fit", "--config", REPO / "configs/speech.yaml", "--model.weights", storage.BUNDLED, *options)
    second = [f"--config={REPO}/configs/{name}.yaml" for name in ("full_band", "speech_full_band")]
    cli("fit", *second, *options, "--trainer.limit_val_batches=0")
    model = storage.load_model(tmp_path / "runs/speech_full_band/checkpoints/last.ckpt")
    assert (sorted(model.networks), model.info.sample_rate) == (["rest", "speech"], 16000)
    assert model.full_band.instruments == ["speech", "rest"]
    assert logged(tmp_path / "runs/speech", "val/scored_references")[0] >= 2

    third = [f"--config={REPO}/configs/{name}.yaml" for name in ("quality", "speech_quality")]
    cli("fit", *third, *options, "--trainer.limit_val_batches=0")
    before = model.quality.state_dict()
    after = storage.load_model(tmp_path / "runs/speech_quality/checkpoints/last.ckpt").quality.state_dict()
    changed = {key.partition(".")[0] for key in before if not torch.equal(before[key], after[key])}
    assert "shares" in changed, "It learns to judge talkers."
    assert "naming" not in changed, "Talkers alone would teach it to call everything speech."


def test_solos_of_an_old_name_that_would_learn_nothing_are_refused(corpus, tmp_path):
    audio.write_stems(tmp_path / "solos", ["one", "two"], [in_a_room(seconds=3)[:, 0]], 8000)
    options = ["--model.sources=[banjo,guitar]", "--data.root", corpus, "--trainer.default_root_dir", tmp_path]
    options += [f"--data.solos.{name}={tmp_path / 'solos'}" for name in ("banjo", "guitar")]
    error = refusal("fit", "--config", REPO / "configs/new_instrument.yaml", *BRIEF, *options)
    assert "Teach guitar first, in a run of its own" in error
