"""The bundled model's recipe, through both spatial models."""

import contextlib
import shutil

import pytest
import torch
from support import REPO, SHORT, CountWaits, band, cli, few_iterations, in_a_room, logged, table
from torch.nn.utils import parameters_to_vector

from lightning_posm import audio
from lightning_posm.data import microphones, scenes
from lightning_posm.native import loading
from lightning_posm.separator.separator import separator_around
from lightning_posm.training import FullBandTraining, QualityTraining, losses
from lightning_posm.weights import storage

NAMES = ["vocals", "bass", "drums", "guitar", "piano", "other", "rest"]
SMALL = [*SHORT, "--model.full_rank.n_outer=2", "--data.groups=[[vocals,bass,drums]]"]


@pytest.fixture(scope="module", autouse=True)
def briefly():
    with few_iterations():
        yield


@pytest.fixture(scope="module")
def whole_bands(corpus, tmp_path_factory):
    root = shutil.copytree(corpus, tmp_path_factory.mktemp("bands") / "corpus")
    for seed, track in enumerate((root / "train").iterdir(), 20):
        for name, samples in zip(NAMES[3:], band(seed, 4).values(), strict=False):
            audio.write_wav(track / f"{name}.wav", samples, 8000)
    return root


@pytest.fixture(scope="module")
def recipe(whole_bands, kits, tmp_path_factory):
    """A folder in which the stages have run, each from the one before."""
    folder = tmp_path_factory.mktemp("recipe")
    stages = {
        "band": ["--model.network.width=2", "--data.excerpt_seconds=30", "--data.scenes.layouts=[[2,2],[4,2],[4,3]]"],
        "full_band": ["--model.width=1", "--data.scenes.layouts=[[2,2],[3,2]]", "--data.scenes.close=[2]"],
        "quality": ["--model.instruments=[vocals,bass,drums]", "--data.scenes.layouts=[[2,2],[3,3]]"],
    }
    with contextlib.chdir(folder):
        for stage, options in stages.items():
            where = ["--data.root", whole_bands, "--data.kits+", kits, "--trainer.precision=32"]
            options += ["--data.batches_per_epoch=5", "--data.fresh_every=1"]
            shorter = SMALL if stage == "band" else [each for each in SMALL if not each.startswith("--model")]
            cli("fit", "--config", REPO / f"configs/{stage}.yaml", *shorter, *where, *options)
            cli("export", f"runs/{stage}/checkpoints/last.ckpt", "--out", stage)
    return folder


def test_one_network_trains_and_its_export_scores_what_validation_did(recipe, whole_bands, tmp_path):
    assert len(list((recipe / "band").glob("*.safetensors"))) == 1
    assert sorted(storage.load_model(recipe / "band").networks) == sorted(NAMES)
    options = ["--split=valid", "--sources=vocals,bass,drums", "--mics=2", "--methods=default", "--out", tmp_path]
    cli("evaluate", "--data", whole_bands, "--model", recipe / "band", *options)
    scored = float(table(tmp_path / "summary.csv")[0]["sdri"])
    assert [scored] == pytest.approx(logged(recipe / "runs/band", "val/sdri"), abs=0.05)


def test_the_second_stage_trains_the_full_band_network_alone(recipe):
    first, second = (storage.load_model(recipe / stage) for stage in ("band", "full_band"))
    assert torch.equal(*(parameters_to_vector(model.networks["bass"].parameters()) for model in (first, second)))
    assert (first.full_band, second.info.separation) == (None, first.info.separation)
    assert min(logged(recipe / "runs/full_band", "train/grad_norm/full_band")) > 0
    loaded = FullBandTraining.load_from_checkpoint(recipe / "runs/full_band/checkpoints/last.ckpt")
    assert torch.equal(*(parameters_to_vector(each.full_band.parameters()) for each in (loaded, second)))


def train_on_close_microphones(recipe, corpus, folder, *options):
    """The full-band network after a few more steps."""
    close = [f"--data.scenes.{each}" for each in ("layouts=[]", "split_kits=[]", "close=[3]", "kits=0", *options)]
    shorter = [each for each in SMALL if not each.startswith("--model")] + ["--data.fresh_every=1"]
    where = ["--data.root", corpus, "--model.weights", recipe / "full_band", "--trainer.default_root_dir", folder]
    shorter += ["--trainer.limit_val_batches=0"]
    cli("fit", "--config", REPO / "configs/full_band.yaml", *shorter, *close, *where, "--trainer.precision=32")
    return storage.load_model(folder / "checkpoints/last.ckpt").full_band


def test_a_run_on_close_microphones_leaves_the_arrays_network_as_it_was(recipe, whole_bands, tmp_path):
    networks = (
        storage.load_model(recipe / "full_band").full_band,
        train_on_close_microphones(recipe, whole_bands, tmp_path),
    )
    assert torch.equal(*(parameters_to_vector(each.array.parameters()) for each in networks))
    assert not torch.equal(*(parameters_to_vector(each.close.parameters()) for each in networks))


def test_a_silent_close_track_doesnt_stop_the_training(recipe, whole_bands, tmp_path, monkeypatch):
    monkeypatch.setattr(microphones, "DIRECT_INPUTS", 1)
    monkeypatch.setattr(scenes, "PAUSE_REACH", (2, 2))
    network = train_on_close_microphones(recipe, whole_bands, tmp_path, "silences=1", "noise=0", "strangers=0")
    assert parameters_to_vector(network.parameters()).isfinite().all()


def test_the_stem_of_a_player_who_rests_is_not_taught_to_lack_the_one_who_leaks_into_it():
    names, played = ["vocals", "bass", "drums"], in_a_room(seconds=2)[:2, 0]
    truth = torch.cat([played, 0 * played[:1]])
    stage = QualityTraining(sources=names, weights="bundled")
    stage._keep(torch.cat([played, 0.01 * played[:1]]), names, truth, names, 8000, close=False)
    playing, _, resting = stage.kept
    assert playing.error.sum() == 0 < playing.signal.sum()
    assert resting.signal.sum() == 0
    torch.testing.assert_close(resting.error, resting.given.energy, rtol=0.01, atol=0.01)


def test_the_third_stage_gives_the_model_a_quality_estimator_of_its_own(recipe):
    model, stems = storage.load_model(recipe / "quality"), in_a_room(seconds=2)[:, 0]
    assert logged(recipe / "runs/quality", "val/loss")[0] > 0
    assert separator_around(model, ["vocals", "piano"]).quality(stems, 8000).isnan().tolist() == [False, True]


def test_the_recipe_for_pairs_trains_and_validates(corpus, tmp_path):
    configs = [f"--config={REPO}/configs/{name}.yaml" for name in ("band", "pairs")]
    cli(
        "fit",
        *configs,
        *SHORT,
        "--model.network.width=2",
        "--data.root",
        corpus,
        "--trainer.default_root_dir",
        tmp_path,
    )
    assert logged(tmp_path, "val/sdri")[0] > -3
    assert sorted(storage.load_model(tmp_path / "checkpoints/last.ckpt").networks) == sorted(NAMES[:3])


def test_twins_are_scored_in_their_best_order_and_others_in_their_own():
    references = in_a_room(("vocals", "bass", "drums"))[None, :, 0]
    estimates = references[:, [1, 2, 0]]
    assert torch.equal(losses.permutation_invariant(references, estimates, ["a", "b", "c"]), references)
    assert torch.equal(losses.permutation_invariant(references, estimates, ["a", "a", "c"]), references[:, [1, 0, 2]])


def counted_steps(config, corpus, kits, folder, *options):
    """Steps that don't log, without the first, which sets the optimiser up, and the epoch's last."""
    where = ["--data.root", corpus, "--data.kits+", kits, "--trainer.default_root_dir", folder]
    common = [each for each in SHORT if not each.startswith("--model")] + ["--trainer.log_every_n_steps=50"]
    common += ["--trainer.limit_val_batches=0", "--trainer.callbacks+=support.CountWaits", "--trainer.precision=32"]
    cli("fit", "--config", REPO / f"configs/{config}.yaml", *common, *where, *options)
    return CountWaits.steps[1:-1]


def test_a_step_never_waits_for_the_device_and_a_batch_of_many_sends_hardly_more(
    whole_bands, kits, tmp_path, monkeypatch
):
    monkeypatch.setattr(loading, "load", lambda: None)  # as on a GPU
    options = [
        "--model.network.width=2",
        "--model.n_outer=[2,2]",
        "--data.batches_per_epoch=6",
        "--data.scenes.twins=0.5",
    ]
    options += ["--data.scenes.layouts=[[2,2],[4,3],[3,2]]", "--data.augmentation.studio=0.3", "--data.scenes.kits=0.8"]
    one, many = (counted_steps("band", whole_bands, kits, tmp_path, *options, f"--data.batch_size={n}") for n in (1, 8))
    assert [step.calls for step in one + many] == [[]] * 8
    assert sum(step.n_operations for step in many) < 1.5 * sum(step.n_operations for step in one)


def test_a_step_of_the_single_channel_recipe_sends_few_operations(corpus, kits, tmp_path):
    (step,) = counted_steps("pretrain", corpus, kits, tmp_path, "--data.batches_per_epoch=3")
    assert (step.calls, step.n_operations < 3000) == ([], True)


def test_the_full_band_networks_steps_between_two_scenes_dont_wait(recipe, whole_bands, kits, tmp_path):
    options = ["--model.weights", recipe / "full_band", "--data.batches_per_epoch=10", "--data.fresh_every=5"]
    options += ["--data.scenes.layouts=[[2,2]]", "--model.excerpts=8"]
    assert counted_steps("full_band", whole_bands, kits, tmp_path, *options)[-1].calls == []
