import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from support import REPO, TINY, band, cli, in_a_room, noise, read, skip

from lightning_posm import audio
from lightning_posm.data import rooms

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # one core each
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(config, items):
    """GPU tests are collected wherever there is a GPU."""
    if not torch.cuda.is_available():
        config.hook.pytest_deselected(items=[item for item in items if "gpu" in item.keywords])
        items[:] = [item for item in items if "gpu" not in item.keywords]


@pytest.fixture(scope="session", autouse=True)
def private_home(tmp_path_factory):
    """No test touches the user's caches or the network."""
    folder = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("XDG_CACHE_HOME", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
            patch.setenv(name, str(folder))
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("PYTHONPATH", str(REPO / "tests"), prepend=os.pathsep)
        yield


@pytest.fixture(autouse=True)
def no_seed_of_an_earlier_run(monkeypatch):
    """Lightning leaves a run's seed in the environment, where the next test's data module would find it."""
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)


@pytest.fixture(scope="session")
def real_data():
    """The folder with stems/, rwcp/ and musdb18-sample/."""
    if not os.environ.get("POSM_DATA"):
        skip("POSM_DATA is not set")
    return Path(os.environ["POSM_DATA"]).resolve()


@pytest.fixture(scope="session")
def benchmark_mixtures(real_data):
    from lightning_posm.evaluation.experiment import load_mixtures

    return load_mixtures(real_data / "stems", real_data / "rwcp/E2A", "test", ["vocals", "bass", "drums"])


@pytest.fixture(scope="session")
def play(real_data):
    """Images (sources, mics, samples) of a validation clip in E2A, on three microphones. The mixture peaks at 0.5."""

    def images(sources=("vocals", "drums"), seconds=12, rate=16000, clip=1):
        folder = sorted((real_data / "stems/valid").iterdir())[clip]
        dry = torch.cat([read(folder / f"{name}.flac") for name in sources])[:, : seconds * 44100]
        (room,) = rooms.load_rooms(real_data / "rwcp/E2A", rate)
        responses = room.responses[list(room.conditions[0][: len(sources)]), :3]
        heard = rooms.convolve(audio.resample(dry, 44100, rate), responses)
        return 0.5 * heard / heard.sum(0).abs().max()

    return cache(images)


@pytest.fixture
def ffmpeg(tmp_path):
    """Makes a file in `tmp_path` from (channels, samples) at 16 kHz, with the ffmpeg program."""
    if not shutil.which("ffmpeg"):
        skip("ffmpeg is not installed")

    def convert(source, name, options=""):
        if isinstance(source, torch.Tensor):
            audio.write_wav(tmp_path / "source.wav", source, 16000)
            source = tmp_path / "source.wav"
        subprocess.run(["ffmpeg", "-v", "fatal", "-y", "-i", source, *options.split(), tmp_path / name], check=True)
        return tmp_path / name

    return convert


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Three training tracks, one for validation and two for test, of synthesised instruments."""
    root = tmp_path_factory.mktemp("corpus")
    for seed, split in enumerate(["train"] * 3 + ["valid"] + ["test"] * 2):
        (folder := root / split / f"Band {seed} - Song").mkdir(parents=True)
        for source, samples in band(seed, 4).items():
            audio.write_wav(folder / f"{source}.wav", samples, 8000)
    return root


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """A recording in each split, with a stereo file at 16 kHz for each of two sources."""
    root = tmp_path_factory.mktemp("recorded")
    for seconds, split in enumerate(("test", "valid", "train"), 3):
        audio.write_stems(root / split / "Take", ["vocals", "drums"], [in_a_room(seconds=seconds, rate=16000)], 16000)
    return root


@pytest.fixture(scope="session")
def kits(tmp_path_factory):
    """A mono kit of synthesised hits, and one on eight microphones."""
    root, time = tmp_path_factory.mktemp("kits"), torch.arange(4000) / 8000
    for kit, n_channels in (("mono", 1), ("real", 8)):
        (root / kit).mkdir()
        for n, (piece, hertz) in enumerate(
            {"kick": 60, "snare": 200, "hihat": 3000, "tom": 110, "crash": 2000}.items()
        ):
            hit = torch.sin(2 * torch.pi * hertz * time) + 0.2 * noise(n_channels, 4000, seed=n, dtype=torch.float32)
            gains = torch.where(torch.arange(n_channels) == n, 1.0, 0.1)[:, None]
            audio.write_wav(root / kit / f"{piece}-1.wav", gains * hit * torch.exp(-15 * time), 8000)
    return root


@pytest.fixture(scope="session")
def trained(corpus, tmp_path_factory):
    """The folder of a short run of quick.yaml."""
    root = tmp_path_factory.mktemp("run")
    cli(
        "fit", "--config", REPO / "configs/quick.yaml", *TINY, "--data.root", corpus, "--trainer.default_root_dir", root
    )
    return root


@pytest.fixture
def wandb():
    """For runs in this process. Afterwards its service is ended, or later tests' processes would write through it."""
    import wandb

    yield wandb
    wandb.teardown()


@pytest.fixture
def fit(corpus, tmp_path):
    """Runs a config briefly. Returns the run's folder, or with `run=refusal` the error."""

    def run(*arguments, config="quick.yaml", root="run", run=cli):
        where = ["--data.root", corpus, "--trainer.default_root_dir", tmp_path / root]
        printed = run("fit", "--config", REPO / "configs" / config, *TINY, *where, *arguments)
        return tmp_path / root if run is cli else printed

    return run
