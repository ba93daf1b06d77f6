"""The scripts in examples/, on synthesised audio."""

import runpy
import sys

import pytest
import torch
from support import REPO, TINY, in_a_room, logged, read, snr, table

from lightning_posm import audio


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(REPO / "examples" / name, run_name="__main__")
        except SystemExit as stop:
            assert stop.code == 0

    return run


def test_recorded_images(example, recorded, tmp_path):
    example("recorded_images.py", recorded, tmp_path, *TINY)
    assert logged(tmp_path / "run", "val/scored_references") == [2]
    assert {(row["label"], row["condition"]) for row in table(tmp_path / "results/results.csv")} == {
        ("default", "recorded"),
        ("blind", "recorded"),
    }


def test_waveform_separator(example, tmp_path):
    images = in_a_room(("vocals", "drums"))
    audio.write_wav(tmp_path / "take.wav", images.sum(0), 8000)
    example("waveform_separator.py", tmp_path / "take.wav", tmp_path / "out")
    assert snr(torch.cat([read(tmp_path / f"out/{name}.wav") for name in ("vocals", "drums")]), images[:, 0]) > 10


def test_compare_methods(example, recorded, tmp_path):
    example("compare_methods.py", recorded, tmp_path, 3)
    leads = {(row["label"], row["against"]) for row in table(tmp_path / "results/differences.csv")}
    assert ("default", "pyroomacoustics") in leads


def test_train_from_python(example, tmp_path, capsys):
    example("train_from_python.py", tmp_path, 2)
    assert "Separated (2, 16000)" in capsys.readouterr().out
