"""Exported models: what is saved comes back, and what is damaged is named."""

import json

import pytest
import torch
from safetensors.torch import save_file
from support import noise

from lightning_posm import InputError
from lightning_posm.bss import STFT, Settings
from lightning_posm.weights import building, classes, storage
from lightning_posm.weights.header import KEY, ModelInfo


@pytest.fixture
def model():
    architecture = {"class_path": "lightning_posm.networks.ConvNetwork", "init_args": {"width": 2}}
    info = ModelInfo(16000, STFT(64, 16, "hann"), building.complete_architecture(architecture, 33), Settings(0.1))
    return storage.Model({"kazoo": classes.build(info.architecture)}, info)


def test_a_saved_model_comes_back_whole_and_is_not_replaced(model, tmp_path):
    storage.save_model(model, tmp_path)
    loaded, magnitude = storage.load_model(tmp_path), noise(33, 4).abs().float()
    assert loaded.info == model.info
    assert torch.equal(loaded.networks["kazoo"](magnitude), model.networks["kazoo"](magnitude))
    with pytest.raises(InputError, match="--overwrite"):
        storage.save_model(model, tmp_path)


def test_format_version_1_opens(tmp_path):
    header = {
        "format_version": 1,
        "sample_rate": 8000,
        "stft": {"n_fft": 64, "hop_length": 32, "window": "hamming"},
        "architecture": {"class_path": "torch.nn.PReLU", "init_args": {}},
        "separation": {"alpha": 0.25},
    }
    save_file({"weight": torch.tensor([0.5])}, tmp_path / "bass.safetensors", {"lightning_posm": json.dumps(header)})
    loaded = storage.load_model(tmp_path)
    assert (loaded.info.separation.alpha, loaded.networks["bass"].weight.item()) == (0.25, 0.5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"stft": None}, "damaged header"),
        ({"architecture": {"class_path": "os.getcwd", "init_args": {}}}, "not a torch.nn.Module"),
        ({}, "don't fit"),
    ],
)
def test_a_bad_model_file_is_named(model, tmp_path, change, cause):
    save_file({}, tmp_path / "kazoo.safetensors", {KEY: json.dumps(model.info.to_dict() | change)})
    with pytest.raises(InputError, match=cause):
        storage.load_model(tmp_path)


def test_pickled_code_in_a_checkpoint_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    torch.save({KEY: Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(InputError, match=r"trap\.ckpt"):
        storage.load_model(tmp_path / "trap.ckpt")
    assert not (tmp_path / "sprung").exists()


def test_the_bundled_weights_are_small():
    sizes = [path.stat().st_size for path in storage.BUNDLED.rglob("*.safetensors")]
    assert 0 < sum(sizes) <= 20_000_000
