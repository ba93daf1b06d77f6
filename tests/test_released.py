"""What the release of format version 1 stored, and what it offered, still works."""

import ast
import importlib
import json
import os
import shutil
import sys

import pytest
import torch
from support import REPO, TINY, cli, in_a_room, logged, read, refusal, relative_error, spawn, table

from lightning_posm import InputError, Separator, audio
from lightning_posm.training import ISTraining
from lightning_posm.weights import storage

MAKE = """
import json, sys
from lightning_posm.cli import main
assert all(main(command) == 0 for command in json.loads(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def made(released, corpus, tmp_path_factory):
    """A folder in which that release has trained, exported, evaluated and separated."""
    folder = tmp_path_factory.mktemp("made")
    audio.write_wav(folder / "take.wav", in_a_room().sum(0), 8000)
    commands = [
        [
            "fit",
            f"--config={released}/configs/quick.yaml",
            *TINY,
            f"--data.root={corpus}",
            f"--trainer.default_root_dir={folder}/run",
        ],
        ["export", f"{folder}/run/checkpoints/last.ckpt", f"--out={folder}/model"],
        [
            "evaluate",
            f"--data={corpus}",
            "--sources=vocals,bass",
            "--methods=default",
            "--split=valid",
            f"--out={folder}/results",
        ],
        ["separate", f"{folder}/take.wav", "--sources=vocals,drums", f"--out={folder}/bundled"],
        ["separate", f"{folder}/take.wav", "--sources=vocals,drums", f"--model={folder}/model", f"--out={folder}/own"],
    ]
    path = os.pathsep.join([str(released), str(REPO / "tests")])
    spawn(json.dumps(commands), command=[sys.executable, "-c", MAKE], cwd=released, PYTHONPATH=path)
    assert torch.load(folder / "run/checkpoints/last.ckpt")[storage.KEY]["format_version"] == 1
    return folder


def test_its_models_separate_as_they_did(made, released):
    for model, name in ((released / "lightning_posm/pretrained", "bundled"), (made / "model", "own")):
        stems = Separator.pretrained(["vocals", "drums"], model=model)(read(made / "take.wav"), 8000)
        assert relative_error(stems[0], read(made / name / "take/vocals.wav")[0]) < 2e-3
    with pytest.raises(InputError, match="a microphone for each"):
        Separator.pretrained(["vocals", "bass", "drums"], model=made / "model")(read(made / "take.wav"), 8000)


def test_its_run_resumes_from_its_config_with_a_new_best(made, tmp_path):
    root = shutil.copytree(made / "run", tmp_path / "run")
    best = (root / "checkpoints/best.ckpt").read_bytes()
    assert ISTraining.load_from_checkpoint(root / "checkpoints/best.ckpt").sources == ["vocals", "bass", "drums"]
    resume = ["fit", "--config", root / "config.yaml", "--trainer.default_root_dir", root, "--trainer.max_epochs=2"]
    assert "Adam" in refusal(*resume, "--ckpt_path=last", "--model.optimizer=torch.optim.Adam")
    cli(*resume, "--ckpt_path=last")
    assert len(logged(root, "train/loss")) == 4
    assert storage.read_checkpoint(root / "checkpoints/best.ckpt")["global_step"] == 4
    assert (root / "checkpoints/best-earlier-1.ckpt").read_bytes() == best


def test_its_results_make_their_report_and_take_rows_of_their_own_networks_only(made, released, corpus, tmp_path):
    out = shutil.copytree(made / "results", tmp_path / "results")
    rows = [row | {"seed": "0"} for row in table(out / "results.csv")]
    for name in ("report.html", "results.csv"):
        (out / name).unlink()
    command = ["evaluate", "--data", corpus, "--sources=vocals,bass", "--split=valid", "--out", out]
    assert "other networks" in refusal(*command, "--model", made / "model")
    assert "nothing was scored" in cli(*command, "--methods=default,blind")
    assert table(out / "results.csv") == rows
    assert "default" in (out / "report.html").read_text()
    cli(*command, "--methods=default,blind", "--model", released / "lightning_posm/pretrained")
    assert table(out / "results.csv")[: len(rows)] == rows != table(out / "results.csv")


def test_its_public_functions_classes_and_constants_are_still_there(released):
    missing = []
    for path in (released / "lightning_posm").rglob("*.py"):
        name = ".".join(path.relative_to(released).with_suffix("").parts).removesuffix(".__init__")
        tree, module = ast.parse(path.read_text()), importlib.import_module(name)
        defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        for target in (node.targets[0] for node in tree.body if isinstance(node, ast.Assign)):
            defined += [each.id for each in ast.walk(target) if isinstance(each, ast.Name) and each.id.isupper()]
        missing += [f"{name}.{each}" for each in defined if each[0] != "_" and not hasattr(module, each)]
    assert not missing
