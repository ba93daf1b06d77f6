"""The project as a whole: the direction of imports, the demo and the version."""

import ast
import re

import pytest
from support import REPO, cli, read, relative_error

from lightning_posm import __version__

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
