"""The project as a whole: the README's commands, and the direction of imports."""

import ast
import re
import shlex

import pytest
from support import REPO, SHORT, cli, in_a_room, on_stage, read, relative_error

from lightning_posm import __version__, audio

# Each may import only those before it.
LAYERS = (
    "__version__ errors text files progress names waveforms bss networks native weights audio recording separator "
    "data evaluation training cli __main__"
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
            if path.name == "returning.py":  # It prepares the write stage.
                continue
            for node in ast.walk(ast.parse(path.read_text())):
                for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                    imported = f"{node.module}.{alias.name}".removeprefix("lightning_posm.")
                    assert not imported.startswith((*stages[number + 1 :], "audio.write_")), (path, imported)


def test_the_demo_needs_no_ffmpeg_and_its_score_is_pinned(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    printed = cli("demo", "--out", tmp_path)
    assert float(re.search(r"SDR improvement: (\S+) dB", printed)[1]) == pytest.approx(18.5, abs=0.3)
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


@pytest.mark.parametrize("page", [*REPO.glob("*.md"), *REPO.glob("docs/*.md")], ids=lambda path: path.name)
def test_links_in_the_docs_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target


@pytest.mark.parametrize(("page", "shape"), [("method.md", (2, 257, 60)), ("separating.md", (2, 48000))])
def test_the_manuals_examples_run(page, shape):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (REPO / "docs" / page).read_text(), re.S)), names := {})
    assert names["stems"].shape == shape
    assert names["stems"].isfinite().all()


def test_the_manuals_walks_through_a_rehearsal_and_a_session_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    audio.write_wav(tmp_path / "rehearsal.wav", in_a_room(seconds=3).sum(0), 8000)
    (tmp_path / "session").mkdir()
    for name, track in zip(("12_LeadVox", "08_BassDI", "03_Overheads"), on_stage(seconds=3)[0], strict=True):
        audio.write_wav(tmp_path / f"session/{name}.wav", track, 8000)
    commands = re.findall(r"^lightning-posm (.*)", (REPO / "docs/separating.md").read_text(), re.M)
    for command in commands:
        cli(*shlex.split(command.replace("0:10", "0:01")))
    written = ("trial/rehearsal/report.html", "practice/rehearsal/minus-guitar.wav", "clean/12_LeadVox.wav")
    assert all((tmp_path / path).exists() for path in written)


def test_the_version_is_the_citations_and_the_changelogs():
    assert cli("--version") == f"lightning-posm {__version__}\n"
    assert f"version: {__version__}\n" in (REPO / "CITATION.cff").read_text()
    assert f"## {__version__}\n" in (REPO / "CHANGELOG.md").read_text()


def test_only_a_model_or_its_factory_asks_which_model_it_has():
    """The kernel may too: it has a list of the classes that it knows."""
    from lightning_posm.bss import sources, spatial

    models = {*sources.__all__, *spatial.__all__} - {"SourceModel", "SpatialModel"}
    asking = set()
    for path in (REPO / "lightning_posm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_isinstance = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
            if is_isinstance or isinstance(node, ast.Compare):
                words = set(re.findall(r"\w+|'ip'|'full_rank'", ast.unparse(node)))
                if words & {*models, "'ip'", "'full_rank'"}:
                    asking.add(path.relative_to(REPO / "lightning_posm").as_posix())
    assert asking == {"bss/settings.py", "native/iterations.py"}
