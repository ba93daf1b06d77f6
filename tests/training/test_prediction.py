"""Separating a folder of recordings with `predict`."""

import soundfile
from support import cli, in_a_room, read, relative_error, spawn

from lightning_posm import audio
from lightning_posm.data.training_batches import dealt


def test_predict_separates_each_recording_once_on_any_number_of_ranks(trained, tmp_path):
    (folder := tmp_path / "recordings").mkdir()
    for n in range(3):
        audio.write_wav(folder / f"take {n}.wav", in_a_room(seconds=2 + n).sum(0), 8000)
    (folder / "broken.wav").write_text("no audio")
    command = ["predict", "--config", trained / "config.yaml", "--ckpt_path", trained / "checkpoints/last.ckpt"]
    command += ["--data.recordings", folder, "--data.groups=[[vocals,drums]]", "--trainer.default_root_dir"]
    assert "broken.wav: not audio" in cli(*command, tmp_path / "one", status=1)
    assert "Separated 3 recording" in spawn(*command, tmp_path / "two", "--trainer.devices=2", status=1)
    stems = sorted(path.relative_to(tmp_path / "one") for path in tmp_path.glob("one/predictions/*/*"))
    assert len(stems) == 6
    assert all(relative_error(read(tmp_path / "two" / stem), read(tmp_path / "one" / stem)) < 1e-4 for stem in stems)
    (folder / "broken.wav").unlink()
    assert "Separated 0 recording(s)" in cli(*command, tmp_path / "one")


def test_only_the_same_file_sources_and_model_count_as_done(trained, tmp_path):
    def predict(card, sources, *more):
        run = ["--config", trained / "config.yaml", "--ckpt_path", trained / "checkpoints/last.ckpt"]
        where = ["--data.recordings", tmp_path / card, "--trainer.default_root_dir", tmp_path / "run"]
        return cli("predict", *run, *where, f"--data.groups=[[{sources}]]", *more)

    for seconds, card in enumerate(("first", "second"), 2):
        (tmp_path / card).mkdir()
        audio.write_wav(tmp_path / card / "ZOOM0001.wav", in_a_room(seconds=seconds).sum(0), 8000)
        assert "Separated 1 " in predict(card, "vocals,drums")
    assert "Separated 1 " in predict("second", "vocals,bass")
    assert "Separated 1 " in predict("second", "vocals,bass", "--model.separation.n_outer=2")
    soundfile.write(tmp_path / "first/ZOOM0001.flac", in_a_room(seconds=4).sum(0).T / 9, 8000)
    assert "skipped 1 that" in predict("first", "vocals,drums")
    lengths = [soundfile.info(path).duration for path in tmp_path.glob("run/predictions/*/vocals.wav")]
    assert sorted(lengths) == [2, 3, 3, 3, 4]

    cli(
        "separate",
        tmp_path / "first/ZOOM0001.wav",
        "--sources=vocals,drums",
        "--out",
        tmp_path,
        "--model",
        trained / "checkpoints/last.ckpt",
    )
    stems = (read(folder / "ZOOM0001/vocals.wav") for folder in (tmp_path, tmp_path / "run/predictions"))
    assert relative_error(*stems) < 1e-5


def test_files_are_dealt_out_by_their_length():
    sizes = [1, 60, 1, 30, 1, 28]
    order = dealt([{"size": size} for size in sizes], sizes, 2)
    hands = [[item["size"] for item in order[rank::2] if item] for rank in (0, 1)]
    assert hands == [[60, 1], [30, 28, 1, 1]]
