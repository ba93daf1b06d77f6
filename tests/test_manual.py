"""Every command and Python block of the README and the manual, at a small size. extending.md's has its own test."""

import re
import shlex
import shutil
import sys
import tomllib

import pytest
import torch
from support import REPO, SHORT, band, cli, few_iterations, in_a_room, on_stage, read, spawn

from lightning_posm import audio
from lightning_posm.audio.writing import FORMATS

VARIABLES = {"$POSM_DATA": "data", "$STEMS": "data/stems", "$E2A": "data/rwcp/E2A", "$JR1": "data/rwcp/JR1"}
ONE_STEP = [each for each in SHORT if not each.startswith("--model")]
ONE_STEP += [
    "--data.batches_per_epoch=1",
    "--trainer.limit_val_batches=1",
    "--trainer.precision=32",
    "--trainer.devices=1",
]
# What makes a command small, by a word of it.
SMALLER = {
    "fit": ONE_STEP,
    "test": ["--trainer.limit_test_batches=1"],
    "predict": ["--trainer.limit_predict_batches=1"],
    "configs/quick.yaml": ["--model.separation.n_outer=2"],
    "configs/adapt.yaml": ["--data.groups=[[vocals,drums]]"],
    "configs/band.yaml": ["--model.network.width=1"],
    "configs/full_band.yaml": ["--model.width=1"],
    "configs/quality.yaml": ["--model.width=1", "--model.instruments=[vocals,bass,drums]"],
    "configs/paper.yaml": ["--model.network.n_units=4"],
    "configs/multi_gpu.yaml": ["--trainer.strategy=auto"],
    "scripts/score_full_band.py": ["--only", "talkers-3"],
    "scripts/score_recordings.py": ["--only", "trio", "--no-peer"],
    "scripts/score_findings.py": ["--only", "talkers"],
    "scripts/benchmark_steps.py": ["pretrain", "--tracks=2"],
    "scripts/check_gpu.py": ["--device=cpu"],
    "winds": ["--only", "winds"],
    "scripts/benchmark_speed.py": ["--cases", "batch-of-8", "--rounds=1"],
    "scripts/benchmark_long.py": ["--cases", "pair-short", "--rounds=1"],
    "scripts/benchmark_corpus.py": ["2"],
}
SMALLER_CONSTANTS = {"N_TAKES": 2, "SECONDS": 4, "STEPS": 2}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPO / page).read_text(), re.S)


def commands(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        for name, path in VARIABLES.items():
            line = line.replace(name, path)
        yield from (shlex.split(command.replace(".venv/bin/", "")) for command in line.split("&&"))


def run_script(path, arguments, patch):
    patch.syspath_prepend(REPO / "scripts")
    patch.setattr(sys, "argv", [path, *arguments])
    script = __import__(path.removeprefix("scripts/").removesuffix(".py"))
    patch.setattr("benchmark_speed.ITERATIONS", 2)
    for name in SMALLER_CONSTANTS.keys() & vars(script).keys():
        patch.setattr(script, name, SMALLER_CONSTANTS[name])
    if hasattr(script, "UNHEARD"):
        patch.setattr(script, "UNHEARD", script.UNHEARD[1:2])
    if hasattr(script, "CONFIG"):
        patch.setattr(script, "CONFIG", REPO / "configs/quick.yaml")
    patch.setattr("logging.disable", lambda level: None)
    assert not script.main()


def run_commands(page, patch):
    """Those for clusters and for installing are only parsed."""
    for program, *words in commands(page):
        if program in ("lightning", "lightning-posm"):
            smaller = [option for word in words for option in SMALLER.get(word, [])]
            if words[0] == "evaluate" and not {"--sources", "mixtures.csv"} & set(words):
                smaller += ["--sources=vocals,drums", "--alphas=0.5"]
            if words[0] == "fit" and not {"--data.root", "--data.recordings"} & set(words):
                smaller += ["--data.root=CORPUS"]
            cli(*(word.replace("0:10", "0:01") for word in words), *smaller)
        elif words[:1] == ["scripts/benchmark_long.py"]:  # It forks, so it needs a process that hasn't used torch.
            print(spawn(*words[1:], *SMALLER[words[0]], command=[sys.executable, REPO / words[0]]))
        elif program == "python":
            run_script(words[0], [*words[1:], *SMALLER.get(words[0], [])], patch)
        elif program in ("sbatch", "torchrun"):
            assert "class_path" in cli("fit", *words[words.index("--config") :], "--print_config")
        elif program == "pip":
            extras = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            assert set(re.findall(r"\w+", words[-1])) <= set(extras)
        else:
            assert program in ("python3", "pytest") or "=" in program


@pytest.fixture(scope="module")
def inputs(kits, tmp_path_factory):
    """A folder with all that the manual's commands name."""
    folder = tmp_path_factory.mktemp("manual")
    for seed, split in enumerate(("train", "train", "valid", "test")):
        stems = {**band(seed, 3), **dict(zip(("guitar", "piano", "other"), band(seed + 9, 3).values(), strict=False))}
        audio.write_stems(folder / f"CORPUS/{split}/Song {seed}", list(stems), [torch.stack([*stems.values()])], 8000)
    responses = torch.randn(3, 3, 200, generator=torch.Generator().manual_seed(0)) * torch.linspace(1, 0, 200) ** 9
    audio.write_stems(folder / "ROOM", ["left", "middle", "right"], [responses], 8000)
    audio.write_stems(folder / "FOLDER", ["one", "two"], [in_a_room(seconds=3)[:, 0]], 8000)
    tracks = on_stage(seconds=3)[0]
    audio.write_stems(folder / "session", ["12_LeadVox", "08_BassDI", "03_Overheads"], [tracks], 8000)
    audio.write_stems(folder, ["vocals", "drums"], [tracks[::2]], 8000)
    (folder / "TAKES").mkdir()
    for seconds in range(3, 7):
        audio.write_wav(folder / f"TAKES/{seconds}.wav", in_a_room(seconds=seconds).sum(0), 8000)
    (folder / "DIR").mkdir()
    for name in ("rehearsal.wav", "meeting.wav", "take.wav", "DIR/take.wav"):
        audio.write_wav(folder / name, in_a_room(seconds=3).sum(0), 8000)
    talkers = in_a_room(seconds=3)
    audio.write_stems(folder / "talk", ["mix", "a", "b"], [torch.cat([talkers.sum(0)[None], talkers])], 8000)
    rows = "".join(f"{split},talk/mix.wav,talk/a.wav,talk/b.wav\n" for split in ("train", "valid", "test"))
    (folder / "mixtures.csv").write_text(f"split,mixture,speech,speech-2\n{rows}")
    (folder / "KITS").symlink_to(kits)
    (folder / "configs").symlink_to(REPO / "configs")
    return folder


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work", symlinks=True))
    with few_iterations():
        yield tmp_path / "work"


@pytest.mark.parametrize(
    ("page", "written"),
    [
        ("README.md", ["demo/vocals.wav", "my-stems/rehearsal/drums.wav", "results/report.html"]),
        ("docs/separating.md", ["trial/report.html", "practice/rehearsal/minus-guitar.wav", "clean/12_LeadVox.wav"]),
        ("docs/training.md", ["stems/take/banjo.wav", "runs/quality/config.yaml", "runs/finetune/predictions/take"]),
        ("docs/evaluating.md", ["results/differences.csv"]),
    ],
)
def test_a_pages_commands_run_in_order(page, written, folder, monkeypatch):
    run_commands(page, monkeypatch)
    assert all((folder / path).exists() for path in written)


@pytest.mark.parametrize(("page", "printed"), [("results.md", "ssspy: all"), ("performance.md", "import torch: ")])
def test_the_commands_behind_the_figures_run(page, printed, folder, real_data, monkeypatch, capsys):
    for split, clip in zip(("train", "valid", "test"), sorted(real_data.glob("stems/valid/*")), strict=False):
        names = ["vocals", "bass", "drums", "other"]
        stems = audio.resample(torch.cat([read(clip / f"{name}.flac") for name in names]), 44100, 8000)
        audio.write_stems(
            folder / "data/stems" / split / clip.name, names, [stems[:, 80_000:112_000]], 8000, FORMATS["flac"]
        )
    for name in ("rwcp", "rooms", "sisec", "speech", "ensemble", "instruments"):
        (folder / "data" / name).symlink_to(real_data / name)
    run_commands(f"docs/{page}", monkeypatch)
    assert printed in capsys.readouterr().out


def test_the_commands_of_extending_train_and_use_an_own_network(folder, monkeypatch):
    (network,) = (block for block in blocks("docs/extending.md", "python") if "class MaskNetwork" in block)
    (folder / "my_models.py").write_text(f"from torch import nn\n{network.partition('stems = ')[0]}")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "my_models", raising=False)
    run_commands("docs/extending.md", monkeypatch)
    del sys.modules["my_models"]
    assert (folder / "own-stems/take/vocals.wav").exists()


@pytest.mark.parametrize(
    ("page", "shape"), [("README.md", (2, 24000)), ("docs/method.md", (2, 257, 60)), ("docs/separating.md", (2, 48000))]
)
def test_a_pages_python_runs(page, shape, folder):
    exec("\n".join(blocks(page, "python")), names := {})
    assert names["stems"].shape == shape
    assert names["stems"].isfinite().all()


@pytest.mark.parametrize("page", [*REPO.glob("*.md"), *REPO.glob("docs/*.md")], ids=lambda path: path.name)
def test_links_in_the_docs_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target
