"""No command replaces its input or another run's result, or leaves old and new files mixed."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from support import cli, in_a_room, refusal, spawn

from lightning_posm import InputError, audio
from lightning_posm.files import Destination


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(destination, **files):
    with destination.staged() as stage:
        for name, content in files.items():
            (stage / name).write_bytes(content)


@pytest.mark.parametrize(
    "command",
    [
        "separate band --together --sources vocals,drums --out . --overwrite",
        "separate band --together --sources vocals,drums --out new/.. --overwrite",
        "separate band.wav band/vocals.wav --sources vocals,drums --out . --overwrite",
        "debleed band --out new/../band",
        "debleed band --out link --overwrite",
        "debleed link --out band --overwrite",
    ],
)
def test_no_path_or_flag_replaces_an_input(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("band").mkdir()
    Path("link").symlink_to("band")
    audio.write_wav(Path("band.wav"), mixture := in_a_room(seconds=2).sum(0), 8000)
    for name, track in zip(("vocals", "drums"), mixture, strict=True):
        audio.write_wav(Path(f"band/{name}.wav"), track, 8000)
    before = contents(Path("band"))
    assert "is an input" in cli(*command.split(), status=1)
    assert contents(Path("band")) == before


def test_export_keeps_the_model_that_it_reads(trained, tmp_path):
    cli("export", trained / "checkpoints/last.ckpt", "--out", tmp_path)
    assert "is an input" in refusal("export", tmp_path, "--out", tmp_path, "--overwrite")


def test_the_slower_of_two_runs_leaves_the_others_files(tmp_path):
    out = Destination(tmp_path / "take")
    with pytest.raises(InputError, match="--overwrite"), out.staged() as stage:
        (stage / "a").write_bytes(b"slow")
        write(out, a=b"quick")
        assert (stage / "a").exists()
    assert contents(out.folder) == {"a": b"quick"}
    assert list(tmp_path.iterdir()) == [out.folder]


@pytest.mark.parametrize("locked", "abc")
def test_a_file_that_cant_be_replaced_keeps_all_the_old_ones(tmp_path, monkeypatch, locked):
    out, replace = Destination(tmp_path, overwrite=True), os.replace
    write(out, a=b"old", c=b"old")

    def guarded(source, target):
        if tmp_path / locked in (Path(source), Path(target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)
    with pytest.raises(InputError, match="nothing was replaced"):
        write(out, a=b"new", b=b"new", c=b"new")
    assert contents(tmp_path) == {"a": b"old", "c": b"old"}


def test_the_next_run_removes_what_a_killed_one_left(tmp_path):
    script = (
        "import os, sys, pathlib; from lightning_posm import files\n"
        "with files.staged(pathlib.Path(sys.argv[1])): os.kill(os.getpid(), 9)"
    )
    spawn(script, tmp_path / "killed", command=[sys.executable, "-c"], status=-signal.SIGKILL)
    assert len(list(tmp_path.iterdir())) == 1
    write(Destination(tmp_path / "next"), a=b"")
    assert [path.name for path in tmp_path.iterdir()] == ["next"]


def test_overwrite_removes_our_earlier_results_and_no_other_file(tmp_path):
    audio.write_wav(take := tmp_path / "take.wav", in_a_room(seconds=2).sum(0), 8000)
    cli("separate", take, "--sources=vocals,drums,bass", "--report", "--out", tmp_path)
    out = tmp_path / "take"
    audio.write_wav(out / "guitar.wav", torch.zeros(9), 8000)
    (out / "my bass.wav").write_bytes((out / "bass.wav").read_bytes())
    cli("separate", take, "--sources=vocals,drums", "--format=flac", "--overwrite", "--out", tmp_path)
    assert {path.name for path in out.iterdir()} == {"vocals.flac", "drums.flac", "guitar.wav", "my bass.wav"}
