"""The figures that a researcher would publish: what runs, on which audio, and what is counted."""

import shutil
from statistics import median

import pytest
import torch
from support import REPO, SHORT, band, cli, hiss, in_a_room, logged, refusal, relative_error, table

from lightning_posm import PoSMIDLMA, audio
from lightning_posm.bss.sources import NMF, Networks, Product
from lightning_posm.evaluation import experiment
from lightning_posm.evaluation.methods import Method, choose_methods
from lightning_posm.training import ISTraining
from lightning_posm.weights import storage

PAIR = ["vocals", "drums"]
CPU = torch.device("cpu")


def separated(method, model, images):
    mixture = {"images": images, "sources": PAIR, "sample_rate": 8000, "track": "a", "condition": "b"}
    return method.separate(model, mixture, CPU)[0]


@pytest.mark.parametrize(("name", "alpha"), [("posm", 0.1), ("ilrma", 1.0)])
def test_the_papers_methods_are_algorithm_1_at_any_length(trained, name, alpha):
    model, images = storage.load_model(trained / "checkpoints/last.ckpt"), in_a_room().repeat(1, 1, 8)
    (method,), stft = choose_methods([name], [0.1], model.info.separation), model.info.stft
    core = PoSMIDLMA([model.networks[each] for each in PAIR], alpha, unscaled_nmf=True)
    with torch.no_grad():
        expected = stft.inverse(core(stft(images.sum(0))), images.shape[-1])
        assert relative_error(separated(method, model, images), expected) < 1e-4


@torch.no_grad()
def test_a_run_with_the_papers_settings_is_validated_with_one_set_of_filters_though_somebody_moves():
    images = torch.cat([in_a_room(seconds=12), in_a_room(seconds=12).flip(1)], -1)
    settings = {"alpha": 0.1, "unscaled_nmf": True, "n_outer": 3}
    module = ISTraining(sources=PAIR, network={"class_path": "torch.nn.Identity"}, separation=settings)
    stems = module.separate({"images": images, "sources": PAIR, "sample_rate": 8000, "track": "a", "condition": "b"})
    expected = PoSMIDLMA([torch.nn.Identity()] * 2, **settings)(module.stft(images.sum(0)))
    assert relative_error(stems, module.stft.inverse(expected, images.shape[-1])) < 1e-4


def test_the_papers_config_validates_what_evaluate_scores(corpus, tmp_path):
    data = shutil.copytree(corpus, tmp_path / "data")
    options = [each for each in SHORT if "separation" not in each and "excerpt" not in each]
    options += ["--model.network.n_units=4", "--model.sources=[vocals,drums]", "--model.separation.alpha=0.1"]
    options += ["--data.root", data, "--data.groups=[[vocals,drums]]", "--trainer.default_root_dir", tmp_path]
    cli("fit", "--config", REPO / "configs/paper.yaml", *options)
    command = ["evaluate", "--data", data, "--split=valid", "--methods=posm", "--alphas=0.1", "--out", tmp_path / "out"]
    cli(*command, "--model", tmp_path / "checkpoints/last.ckpt")
    assert [float(table(tmp_path / "out/summary.csv")[0]["sdri"])] == pytest.approx(
        logged(tmp_path, "val/sdri"), abs=2e-3
    )


def test_an_excerpt_is_chosen_in_which_all_sound_and_a_resting_source_is_counted(tmp_path):
    played = band(7, 10)
    vocals, drums = played["vocals"].repeat(7), played["drums"].repeat(7)
    late_rest = torch.cat([vocals[: 28 * 8000], hiss(vocals[28 * 8000 :], -90)])
    for track, stem in {"early": late_rest, "dither": hiss(vocals, -90), "bleed": 0.003 * drums.roll(50)}.items():
        audio.write_stems(tmp_path / "data/test" / track, PAIR, [torch.stack([stem, drums])], 8000)
    cli("evaluate", "--data", tmp_path / "data", "--methods=blind", "--out", tmp_path / "out")
    rows = [row for row in table(tmp_path / "out/results.csv") if row["sdri"]]
    assert {row["track"] for row in rows} == {"early"}
    summary = table(tmp_path / "out/summary.csv")[0]
    assert (summary["scored"], summary["silent"]) == ("4", "8")
    assert float(summary["sdri"]) > 2
    assert float(summary["sdri_median"]) == pytest.approx(median(float(row["sdri"]) for row in rows), abs=1e-3)


def test_a_silent_estimate_has_the_worst_scores(recorded, tmp_path):
    drums = audio.AudioFile(recorded / "test/Take/drums.wav").read()[0]
    audio.write_stems(tmp_path / "theirs/Take", PAIR, [torch.stack([0 * drums, drums])], 16000)
    estimates = f"--estimates=a:smile:$_$={tmp_path / 'theirs'}"
    printed = cli("evaluate", "--data", recorded, "--images", "--methods=blind", estimates, "--out", tmp_path / "out")
    (row,) = (
        row for row in table(tmp_path / "out/results.csv") if row["source"] == "vocals" and row["label"] != "blind"
    )
    assert max(float(row[name]) for name in ("sdr", "sir", "si_sdr")) < -20
    assert "a:smile:" in printed


@torch.no_grad()
def test_an_own_source_model_gets_the_networks_stored_settings_and_each_seed():
    model, images = storage.load_model(storage.BUNDLED), in_a_room(seconds=4)
    own, default = Method("own", {"source_model": Networks()}), Method("default-idlma", {"alpha": 0.0})
    assert relative_error(separated(own, model, images), separated(default, model, images)) < 0.03
    first, second = (Method("own", {"source_model": Product([Networks(), NMF(4)])}, seed) for seed in (0, 1))
    assert relative_error(separated(first, model, images), separated(second, model, images)) > 1e-3


def test_a_second_experiment_in_a_folder_that_is_in_use_is_refused(recorded, tmp_path, monkeypatch):
    command, score, errors = (
        ["evaluate", "--data", recorded, "--images", "--methods=blind", "--out", tmp_path],
        experiment._score_all,
        [],
    )

    def meanwhile(*arguments):
        monkeypatch.undo()
        errors.append(refusal(*command, "--split=valid"))
        score(*arguments)

    monkeypatch.setattr(experiment, "_score_all", meanwhile)
    cli(*command)
    assert "Another run is writing" in errors[0]
