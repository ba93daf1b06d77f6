"""The project as a whole: the README's commands, and the direction of imports."""

import ast
import re
import shlex

import pytest
from support import REPO, SHORT, cli, in_a_room, read, relative_error

from lightning_posm import audio

# Each may import only those before it.
LAYERS = (
    "aliases errors files progress names bss networks weights audio recording quality separator audition data "
    "evaluation training cli __main__"
).split()


def test_imports_run_one_way():
    paths = [path for path in (REPO / "lightning_posm").rglob("*.py") if path != REPO / "lightning_posm/__init__.py"]
    assert paths
    for path in paths:
        layer = LAYERS.index(path.relative_to(REPO).parts[1].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lightning_posm"):
                for alias in node.names:
                    assert LAYERS.index(f"{node.module}.{alias.name}".split(".")[1]) <= layer, path


def test_no_stage_imports_a_later_one():
    stages = ["audio.reading", "recording", "separator.fitting", "separator.rendering", "audio.writing"]
    for number, stage in enumerate(stages):
        place = REPO / "lightning_posm" / stage.replace(".", "/")
        for path in place.glob("*.py") if place.is_dir() else [place.with_suffix(".py")]:
            for node in ast.walk(ast.parse(path.read_text())):
                for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                    imported = f"{node.module}.{alias.name}".removeprefix("lightning_posm.")
                    assert not imported.startswith((*stages[number + 1 :], "audio.write_")), (path, imported)


def test_the_demo_needs_no_ffmpeg(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    printed = cli("demo", "--out", tmp_path)
    assert float(re.search(r"SDR improvement: (\S+) dB", printed)[1]) > 8
    stems = read(tmp_path / "vocals.wav") + read(tmp_path / "drums.wav")
    assert relative_error(stems[0], read(tmp_path / "mixture.wav")[0]) < 1e-4


def test_the_readmes_commands_and_example_run(corpus, tmp_path, monkeypatch):
    readme = (REPO / "README.md").read_text()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(REPO / "configs")
    (tmp_path / "CORPUS").symlink_to(corpus)
    audio.write_wav(tmp_path / "rehearsal.wav", in_a_room(seconds=2).sum(0), 8000)
    for name, track in zip(("vocals", "drums"), in_a_room(seconds=2)[:2, 0], strict=True):
        audio.write_wav(tmp_path / f"{name}.wav", track, 8000)
    commands = [
        shlex.split(line) for line in re.findall(r"(?:^|\.venv/bin/)(lightning(?:-posm)? [^#\n]*)", readme, re.M)
    ]
    assert [command[1] for command in commands] == "demo separate debleed fit export separate evaluate".split()
    shorter = {"fit": [*SHORT, "--data.root=CORPUS"], "evaluate": ["--methods=default", "--sources=vocals,bass"]}
    for _, *arguments in commands:
        cli(*arguments, *shorter.get(arguments[0], []))
    (example,) = re.findall(r"```python\n(.*?)```", readme, re.S)
    exec(example, names := {})
    assert names["stems"].shape == (2, 16000)
    assert (tmp_path / "results/report.html").exists()


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{path.name}" for path in (REPO / "docs").glob("*.md"))])
def test_links_in_the_docs_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", (REPO / page).read_text()):
        assert ((REPO / page).parent / target).exists(), target


@pytest.mark.parametrize(("page", "shape"), [("method.md", (2, 257, 60)), ("separating.md", (2, 48000))])
def test_the_manuals_examples_run(page, shape):
    (example,) = re.findall(r"```python\n(.*?)```", (REPO / "docs" / page).read_text(), re.S)
    exec(example, names := {})
    assert names["stems"].shape == shape
    assert names["stems"].isfinite().all()
