"""Models and checkpoints from strangers."""

import json
import sys
import zipfile

import pytest
import torch
from safetensors.torch import save_file
from support import cli, in_a_room, refusal

from lightning_posm import InputError, audio
from lightning_posm.training import ISTraining
from lightning_posm.weights import storage
from lightning_posm.weights.header import KEY

ACTS = "import pathlib\npathlib.Path(__file__).with_name('ran').touch()\n"
NETWORK = "class Net({base}):\n    def forward(self, x):\n        return x\n"


def export(folder, class_path="torch.nn.Identity", arguments=None, **changes):
    header = {
        "format_version": 1,
        "sample_rate": 8000,
        "stft": {},
        "architecture": {"class_path": class_path, "init_args": arguments or {}},
        "separation": {},
    }
    save_file({}, folder / "bass.safetensors", {KEY: json.dumps(header | changes)})
    return folder


@pytest.fixture
def python_path(tmp_path, monkeypatch):
    """Writes modules where they can be imported, and forgets them afterwards."""
    monkeypatch.syspath_prepend(tmp_path)

    def write(modules):
        for name, text in modules.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    yield write
    for name in [name for name in sys.modules if name.startswith("theirs")]:
        del sys.modules[name]


@pytest.fixture
def checkpoint(trained, tmp_path):
    """Saves a changed copy of a real checkpoint."""

    def save(change):
        content = torch.load(trained / "checkpoints/last.ckpt")
        change(content)
        torch.save(content, tmp_path / "theirs.ckpt")
        return tmp_path / "theirs.ckpt"

    return save


@pytest.mark.parametrize(
    ("modules", "class_path"),
    [
        ({"theirs.py": ACTS}, "theirs.Net"),
        ({"theirs.py": ACTS + NETWORK.format(base="object")}, "theirs.Net"),
        ({"theirs.py": ACTS + "def Net(): pass"}, "theirs.Net"),
        ({"theirs.py": ACTS + "from theirs import Net"}, "theirs.Net"),
        ({"theirs/__init__.py": ACTS, "theirs/inner.py": ""}, "theirs.inner.Net"),
        (
            {
                "theirs/__init__.py": "",
                "theirs/__main__.py": ACTS + "import torch\n" + NETWORK.format(base="torch.nn.Module"),
            },
            "theirs.__main__.Net",
        ),
    ],
)
def test_a_module_that_holds_no_network_is_not_imported(python_path, tmp_path, modules, class_path):
    python_path(modules)
    with pytest.raises(InputError, match=class_path):
        storage.load_model(export(tmp_path, class_path))
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.parametrize(
    ("modules", "class_path"),
    [
        ({"theirs.py": "from torch import nn\n" + NETWORK.format(base="nn.Module")}, "theirs.Net"),
        ({"theirs.py": "import torch.nn as n\nBase = n.Identity\n" + NETWORK.format(base="Base")}, "theirs.Net"),
        ({"theirs.py": "from lightning_posm.bss import *\n" + NETWORK.format(base="ContextNetwork")}, "theirs.Net"),
        ({"theirs/a/b.py": "import torch\n" + NETWORK.format(base="torch.nn.Module")}, "theirs.a.b.Net"),
        (
            {
                "theirs/__init__.py": "from .net import Net as Exported",
                "theirs/net.py": "try:\n    from .base import Base\nfinally:\n    pass\n" + NETWORK.format(base="Base"),
                "theirs/base.py": "import torch\nclass Base(torch.nn.Module): pass",
            },
            "theirs.Exported",
        ),
    ],
)
def test_a_users_own_network_loads_only_once_it_is_trusted_or_imported(python_path, tmp_path, modules, class_path):
    python_path(modules)
    with pytest.raises(InputError, match="--trust-code"):
        storage.load_model(export(tmp_path, class_path))
    assert not any(name.startswith("theirs") for name in sys.modules)
    assert type(storage.load_model(tmp_path, trust_code=True).networks["bass"]).__name__ == "Net"
    assert type(storage.load_model(tmp_path).networks["bass"]).__name__ == "Net"


def test_a_downloaded_models_code_runs_only_with_trust_code(python_path, tmp_path):
    python_path({"theirs/net.py": ACTS + "import torch\n" + NETWORK.format(base="torch.nn.Module")})
    audio.write_wav(tmp_path / "take.wav", in_a_room(seconds=2).sum(0), 8000)
    model = export(tmp_path / "theirs", "theirs.net.Net", separation={"n_outer": 1})
    command = ["separate", tmp_path / "take.wav", "--sources=bass,rest", "--model", model, "--out", tmp_path / "out"]
    assert "--trust-code" in refusal(*command)
    assert not (model / "ran").exists()
    cli(*command, "--trust-code")
    assert (model / "ran").exists()


def test_a_small_file_is_refused_before_its_network_is_allocated(tmp_path):
    arguments = {"instruments": ["a"] * 1000, "width": 1024, "n_bins": 2}
    export(tmp_path, "lightning_posm.networks.BandNetwork", arguments)
    with torch.profiler.profile(profile_memory=True) as profile, pytest.raises(InputError):
        storage.load_model(tmp_path)
    assert max((event.cpu_memory_usage for event in profile.events()), default=0) < 1e6


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"class_path": "lightning_posm.networks.ConvNetwork", "arguments": {"width": 10**9}}, "limit"),
        ({"class_path": "lightning_posm.networks.ConvNetwork", "arguments": {"width": 1000}}, "far larger"),
        ({"class_path": "lightning_posm.networks.FullyConnectedNetwork", "arguments": {"n_blocks": 10**6}}, "limit"),
        ({"class_path": "torch.nn.Linear", "arguments": {"in_features": 10**6, "out_features": 10**6}}, "far larger"),
        (
            {"class_path": "torch.nn.Transformer", "arguments": {"d_model": 8, "num_encoder_layers": 10**6}},
            "far larger",
        ),
        ({"class_path": "torch.nn.Upsample", "arguments": {"scale_factor": 1e6}}, "shape"),
        ({"class_path": "lightning_posm.training.ISTraining"}, "no network"),
        ({"stft": {"n_fft": 2**40, "hop_length": 2**39}}, "n_fft"),
        ({"stft": {"n_fft": 4096, "hop_length": 1}}, "hop_length"),
        ({"stft": {"n_fft": 2, "hop_length": 1}}, "window"),
        ({"sample_rate": 1}, "sample_rate"),
        ({"sample_rate": "8000"}, "sample_rate"),
        ({"separation": {"n_bases": 10**9}}, "n_bases"),
        ({"separation": {"n_inner": 10**9}}, "n_inner"),
        ({"separation": {"n_outer": 1e300}}, "n_outer"),
        ({"full_rank": {"n_outer": 10**9}}, "n_outer"),
        ({"architecture": []}, "damaged header"),
    ],
)
@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_an_absurd_header_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        storage.load_model(export(tmp_path, **changes))


def test_a_header_starts_no_compiler(tmp_path):
    assert not storage.load_model(export(tmp_path, separation={"compiled": True})).info.separation.compiled


@pytest.mark.parametrize("name", ["../../x", "{tmp}/x", "a/b", 7])
def test_a_sources_name_stays_inside_the_export(checkpoint, tmp_path, name):
    name = name.format(tmp=tmp_path) if isinstance(name, str) else name
    path = checkpoint(lambda content: content[KEY].update(sources=[name, "bass", "drums"]))
    assert "no source name" in refusal("export", path, "--out", tmp_path / "deep/down/out")
    assert not list(tmp_path.rglob("*.safetensors"))


def test_a_checkpoints_hyperparameters_import_nothing(checkpoint, python_path, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.core.saving._ALLOWED_INSTANTIATORS", {"theirs.act"}, raising=False)
    python_path({"theirs.py": ACTS})
    named = {"_instantiator": "theirs.act", "_class_path": "theirs.Model", "weights": "elsewhere"}
    named |= {"network": {"class_path": "theirs.Net"}, "optimizer": {"class_path": "theirs.Optimizer"}}
    module = ISTraining.load_from_checkpoint(checkpoint(lambda content: content["hyper_parameters"].update(named)))
    assert module.architecture["class_path"] == "support.SmallNetwork"
    path = checkpoint(lambda content: content[KEY]["architecture"].update(class_path="theirs.Net"))
    with pytest.raises(InputError, match=r"theirs\.Net"):
        ISTraining.load_from_checkpoint(path)
    assert not (tmp_path / "ran").exists()


def test_resuming_deletes_no_file_that_a_checkpoint_names(checkpoint, fit, tmp_path):
    (precious := tmp_path / "precious.txt").write_text("mine")
    (folder := tmp_path / "run/checkpoints").mkdir(parents=True)

    def point_at_it(content):
        for state in content["callbacks"].values():
            state.update(dirpath=str(folder), best_model_path=f"{folder}/../../precious.txt")

    fit("--ckpt_path", checkpoint(point_at_it), "--trainer.max_epochs=2", "--trainer.limit_val_batches=1")
    assert precious.exists()


def test_a_small_checkpoint_cant_unpack_to_a_vast_one(checkpoint, tmp_path):
    laughs = []
    for _ in range(40):
        laughs = [laughs, laughs]
    for vast in (torch.zeros(1).expand(10**12), laughs, bytearray(1)):
        with pytest.raises(InputError, match=r"checkpoint \("):
            storage.read_checkpoint(checkpoint(lambda content, vast=vast: content.update(more=vast)))
    with zipfile.ZipFile(path := checkpoint(len), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("theirs/data/99", bytes(10**8))
    assert "unpacks" in refusal("export", path, "--out", tmp_path / "out")
    assert "bass.safetensors" in cli("export", checkpoint(len), "--out", tmp_path / "out")
