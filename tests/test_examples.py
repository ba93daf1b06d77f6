"""The scripts in examples/, on synthesised audio."""

import json
import runpy
import sys
from itertools import chain

import pytest
import torch
from support import REPO, TINY, few_iterations, in_a_room, logged, read, snr, spawn, table

from lightning_posm import audio
from lightning_posm.data import corpus
from lightning_posm.weights import storage


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(REPO / "examples" / name, run_name="__main__")
        except SystemExit as stop:
            assert stop.code == 0

    return run


@few_iterations()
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


@few_iterations()
def test_compare_methods(example, recorded, tmp_path):
    example("compare_methods.py", recorded, tmp_path, 3)
    leads = {(row["label"], row["against"]) for row in table(tmp_path / "results/differences.csv")}
    assert ("default", "pyroomacoustics") in leads


@few_iterations()
def test_train_from_python(example, tmp_path, capsys):
    example("train_from_python.py", tmp_path, 2)
    assert "Separated (2, 16000)" in capsys.readouterr().out


def test_front_end_trains_under_plain_ddp_though_one_rank_may_separate_nothing(tmp_path):
    spawn(tmp_path / "tuned", 3, 2, command=[sys.executable, REPO / "examples/front_end.py"], OMP_NUM_THREADS="1")
    tuned, bundled = (storage.load_model(path).networks["vocals"] for path in (tmp_path / "tuned", storage.BUNDLED))
    assert 0 < (tuned.network.position - bundled.network.position).abs().max() < 1e-2


@pytest.mark.parametrize("n_mics", [1, 2])
def test_manifest_from_lhotse(example, tmp_path, n_mics):
    from lhotse import CutSet, Recording, SupervisionSegment

    images, cuts = in_a_room(("vocals", "bass", "drums"), seconds=3)[:, :n_mics], []
    for n, image in enumerate(images):
        audio.write_wav(tmp_path / f"{n}.wav", image, 8000)
        cuts.append(Recording.from_file(tmp_path / f"{n}.wav").to_cut())
        cuts[-1].supervisions = [SupervisionSegment(str(n), str(n), 0, 3, channel=cuts[-1].channel)][: n < 2]
    CutSet([cuts[0].mix(cuts[1], offset_other_by=0.5).mix(cuts[2])]).to_file(tmp_path / "cuts.jsonl")
    example("manifest_from_lhotse.py", tmp_path / "out", f"test={tmp_path}/cuts.jsonl")
    [track] = corpus.list_tracks(tmp_path / "out/manifest.csv")
    mixture, first, second = (read(path) for path in (track.row.mixture, *chain(*track.row.sources.values())))
    assert snr(second[:, 4000:], images[1]) > 60
    assert snr((mixture - first - second)[:, :24000], images[2]) > 60


def test_stem_folders(example, tmp_path):
    signals, song, track = (
        in_a_room(seconds=2, rate=44100)[0] / 9,
        tmp_path / "in/v0.1/abc",
        tmp_path / "in/test/Track1",
    )
    audio.write_stems(song / "bowed_strings", ["a", "b"], [signals], 44100)
    tracks = [{"id": name, "extension": "wav"} for name in "ab"]
    (song / "data.json").write_text(json.dumps({"stems": [{"stemName": "bowed_strings", "tracks": tracks}]}))
    audio.write_stems(track / "stems", ["S00", "S02"], [signals], 44100)
    (track / "metadata.yaml").write_text(
        "stems: {S00: {inst_class: Reed}, S01: {inst_class: Bass}, S02: {inst_class: Organ}}"
    )
    example("stem_folders.py", tmp_path / "in", tmp_path / "out")
    moises, slakh = corpus.list_tracks(tmp_path / "out", hold_out=False)
    assert snr(read(moises.stems["strings"]), signals.sum(0)) > 60
    assert (slakh.split, sorted(slakh.stems)) == ("test", ["other", "winds"])
