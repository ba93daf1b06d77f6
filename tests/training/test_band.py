"""The bundled model's recipe, through both spatial models."""

import shutil

import pytest
import torch
from support import REPO, SHORT, band, cli, in_a_room, logged, relative_error, table
from torch.nn.utils import parameters_to_vector

from lightning_posm import audio
from lightning_posm.training import losses
from lightning_posm.weights import storage

NAMES = ["vocals", "bass", "drums", "guitar", "piano", "other", "rest"]
SMALL = [*SHORT, "--model.network.width=2", "--model.full_rank.n_outer=2", "--data.groups=[[vocals,bass,drums]]"]


@pytest.fixture(scope="module")
def whole_bands(corpus, tmp_path_factory):
    root = shutil.copytree(corpus, tmp_path_factory.mktemp("bands") / "corpus")
    for seed, track in enumerate((root / "train").iterdir(), 20):
        for name, samples in zip(NAMES[3:], band(seed, 4).values(), strict=False):
            audio.write_wav(track / f"{name}.wav", samples, 8000)
    return root


def test_one_network_trains_and_its_export_scores_what_validation_did(whole_bands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configs = [f"--config={path}" for path in sorted(REPO.glob("configs/band_*.yaml"))]
    for stage in range(1, len(configs) + 1):
        more = ["--data.excerpt_seconds=30"] if stage == len(configs) else ["--trainer.limit_val_batches=0"]
        more += ["--data.batches_per_epoch=5"] * (stage in (2, 3))  # for each spatial model, and close microphones
        cli("fit", *configs[:stage], *SMALL, "--data.root", whole_bands, *more)
        cli("export", f"runs/band_{stage}/checkpoints/last.ckpt", "--out", f"runs/band_{stage}/export")
    last = tmp_path / f"runs/band_{len(configs)}"
    (last / "export").rename("model")

    first, second = (storage.load_model(tmp_path / path) for path in ("runs/band_1/export", "model"))
    assert (len(list((tmp_path / "model").iterdir())), sorted(second.networks)) == (1, sorted(NAMES))
    before, after = (parameters_to_vector(model.networks["bass"].parameters()) for model in (first, second))
    assert 0 < relative_error(after, before) < 0.05

    options = ["--split=valid", "--sources=vocals,bass,drums", "--mics=2", "--methods=default", "--out=results"]
    cli("evaluate", "--data", whole_bands, "--model=model", *options)
    scored = float(table(tmp_path / "results/summary.csv")[0]["sdri"])
    assert [scored] == pytest.approx(logged(last, "val/sdri"), abs=0.05)


def test_the_recipe_for_pairs_trains_and_validates(corpus, tmp_path):
    configs = [f"--config={REPO}/configs/{name}.yaml" for name in ("band_1", "pairs")]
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
