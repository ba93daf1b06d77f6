"""What each release stored, and what it offered, still works."""

import ast
import importlib
import json
import os
import re
import shutil
import sys

import pytest
import torch
from lightning import Trainer
from support import TINY, cli, in_a_room, logged, noise, read, refusal, relative_error, spawn, table

from lightning_posm import InputError, PoSMIDLMA, Separator, audio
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
    path = os.pathsep.join([str(released), str(released / "tests")])
    spawn(json.dumps(commands), command=[sys.executable, "-c", MAKE], cwd=released, PYTHONPATH=path)
    return folder


def version(made):
    return torch.load(made / "run/checkpoints/last.ckpt")[storage.KEY]["format_version"]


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
    if version(made) == 1:  # whose scores can't be compared with ours
        assert storage.read_checkpoint(root / "checkpoints/best.ckpt")["global_step"] == 4
        assert (root / "checkpoints/best-earlier-1.ckpt").read_bytes() == best


def test_its_results_make_their_report_and_take_rows_of_their_own_networks_only(made, released, corpus, tmp_path):
    out = shutil.copytree(made / "results", tmp_path / "results")
    rows = [row | {"seed": "0"} for row in table(out / "results.csv")]
    for name in ("report.html", "results.csv"):
        (out / name).unlink()
    command = ["evaluate", "--data", corpus, "--sources=vocals,bass", "--split=valid", "--out", out]
    assert "other networks" in refusal(*command, "--model", made / "model")
    if (released / "lightning_posm/pretrained/vocals.safetensors").exists():
        assert "nothing was scored" in cli(*command, "--methods=default,blind")
        assert table(out / "results.csv") == rows
        assert "default" in (out / "report.html").read_text()
    cli(*command, "--methods=default,blind", "--model", released / "lightning_posm/pretrained")
    now = table(out / "results.csv")
    assert len(now) == 2 * len(rows)
    assert all(old.items() <= new.items() for old, new in zip(rows, now, strict=False))


def test_all_that_its_lists_and_its_manual_named_is_still_there(released):
    offered = []
    for path in (released / "lightning_posm").rglob("*.py"):
        module = ".".join(path.relative_to(released).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "__all__":
                offered += [(module, name) for name in ast.literal_eval(node.value)]
    manual = "".join(path.read_text() for path in released.glob("docs/*.md"))
    for path, names in re.findall(r"`([a-z_]+/[a-z_]+)\.py`((?:[:,] `\w+`)*)", manual):
        if (released / "lightning_posm" / f"{path}.py").exists():
            module = f"lightning_posm.{path.replace('/', '.')}"
            offered += [(module, name) for name in ["__name__", *re.findall(r"\w+", names)]]
    assert len(offered) > 20
    assert not [(module, name) for module, name in offered if not hasattr(importlib.import_module(module), name)]


def test_its_configs_still_build_their_modules(released, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(Trainer, "_fit_impl", lambda trainer, model, *_, **__: built.append(type(model).__name__))
    built, stages = [], [path.stem for path in sorted(released.glob("configs/band_*.yaml"))]
    recipes = [["paper"], ["pretrain", "no_synths"], ["finetune"], *([stages, ["band_1", "pairs"]] if stages else [])]
    for recipe in recipes:
        configs = [f"--config={released}/configs/{name}.yaml" for name in recipe]
        smaller = ["--model.network.n_units=8"] if recipe == ["paper"] else ["--model.weights=null"]
        cli("fit", *configs, *smaller, "--data.root", corpus, "--trainer.default_root_dir", tmp_path)
    assert built == ["ISTraining", "ISTraining", "FineTuning", "UnrolledTraining", "UnrolledTraining"][: len(recipes)]


def test_the_released_inner_iteration_is_the_loops():
    from lightning_posm.bss import full_rank, nmf, source_model, spatial
    from lightning_posm.bss.posm_idlma import State, update_with_nmf

    x = noise(2, 9, 24)
    for name in ("ip", "full_rank"):
        first, second = PoSMIDLMA([None] * 2, n_outer=1, n_inner=2, unscaled_nmf=True, spatial=name).iterate(x)
        mixture, (_, sources), fitted = first.problem.mixture, *first.state
        state = State(getattr(fitted, "demixer", fitted), nmf.build(*sources.factors[:2], None))
        if name == "ip":
            state = update_with_nmf(mixture, state, state.demixer.demixing)
            cost = spatial.cost(mixture, state.demixer, source_model.product_precision(state.nmf.precision, None))
        else:
            cost = full_rank.cost(mixture, next(full_rank.iterate(mixture, state, None, False)))
        assert float(cost) == pytest.approx(float(second.cost()))
