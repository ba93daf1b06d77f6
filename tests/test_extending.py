"""docs/extending.md as one program, and its classes from a file outside the package in every place that takes them."""

import importlib
import re
import sys

import pytest
import torch
from support import REPO, cli, few_iterations, in_a_room, snr, table

from lightning_posm import Separator
from lightning_posm.bss.sources import Networks, Product
from lightning_posm.training import FineTuning
from lightning_posm.weights import storage

PAGE = (REPO / "docs/extending.md").read_text()


@pytest.fixture(scope="module")
def my_models(tmp_path_factory):
    """Importing it runs the page."""
    folder = tmp_path_factory.mktemp("outside")
    (folder / "my_models.py").write_text("\n\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("my_models")
    del sys.modules["my_models"]


def test_own_models_separate_every_band_and_get_gradients(my_models):
    images, model = in_a_room(seconds=6, rate=16000), my_models.LocalAverage()
    models = {"source_model": Product([Networks(context=True), model]), "spatial_model": my_models.PlainProjection()}
    stems = Separator.pretrained(["vocals", "drums"], **models)(images.sum(0), 16000)
    assert snr(stems.detach(), images[:, 0]) > 2
    stems[0].square().sum().backward()
    assert 0 < model.log_floor.grad.abs() < torch.inf


def test_own_models_train_by_class_path(my_models, fit, tmp_path):
    (config,) = re.findall(r"```yaml\n(.*?)```", PAGE, re.S)
    (tmp_path / "own.yaml").write_text(config)
    options = [
        "--model.weights=null",
        "--data.extra_groups=[]",
        "--data.groups=[[vocals,drums]]",
        "--model.sources=[vocals,drums]",
    ]
    last = fit("--config", tmp_path / "own.yaml", *options, config="finetune.yaml") / "checkpoints/last.ckpt"
    trained = storage.read_checkpoint(last)["state_dict"]["source_model.factors.1.log_floor"]
    assert trained != -5
    cli("export", last, "--out", tmp_path / "model")
    exported = Separator.pretrained(["vocals", "drums"], model=tmp_path / "model").core
    assert exported.source_model.factors[1].log_floor == trained
    assert isinstance(exported.spatial_model, my_models.PlainProjection)
    assert (
        FineTuning(sources=["vocals", "drums"], weights=tmp_path / "model").source_model.factors[1].log_floor == trained
    )
    own = my_models.Product([my_models.Networks(), my_models.LocalAverage()])
    assert FineTuning.load_from_checkpoint(last, source_model=own).source_model.factors[1].log_floor == trained


@pytest.mark.parametrize("network", ["MaskNetwork", "NamedMasks"])
def test_own_networks_train_and_export(my_models, fit, network):
    root = fit(f'--model.network={{"class_path": "my_models.{network}"}}', "--trainer.limit_val_batches=0")
    separator = Separator.pretrained(["vocals", "bass"], model=root / "checkpoints/last.ckpt")
    assert separator(in_a_room(seconds=2).sum(0), 8000).isfinite().all()


@few_iterations()
def test_own_models_are_methods_of_evaluate(my_models, corpus, trained, tmp_path):
    methods = "--methods=default,my_models.LocalAverage,my_models.PlainProjection"
    options = ["--split=valid", "--sources=vocals,drums", "--model", trained / "checkpoints/last.ckpt"]
    cli("evaluate", "--data", corpus, methods, *options, "--out", tmp_path)
    means = {cell["label"]: float(cell["sdri"]) for cell in table(tmp_path / "summary.csv")}
    assert means["PlainProjection"] == pytest.approx(means["default"], abs=0.1)
    assert means["LocalAverage"] != pytest.approx(means["default"], abs=0.1)
