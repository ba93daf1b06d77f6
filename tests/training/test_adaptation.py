"""Learning from recordings that have no stems."""

import shutil

import pytest
import torch
import yaml
from support import (
    BRIEF,
    REPO,
    band,
    cli,
    few_iterations,
    in_a_room,
    in_turns,
    logged,
    refusal,
    round_a_table,
    spawn,
    voices,
)

from lightning_posm import Separator, audio
from lightning_posm.data import rooms, simulation
from lightning_posm.training import Adaptation, adaptation, pseudo_labels
from lightning_posm.training.pseudo_labels import Teacher
from lightning_posm.weights import storage

DUO = "--data.groups=[[vocals,drums]]"


def adapt(recordings, root, *more):
    where = ["--data.recordings", recordings, "--trainer.default_root_dir", root]
    return ["fit", "--config", REPO / "configs/adapt.yaml", *BRIEF, "--trainer.limit_val_batches=1", *where, *more]


def stems_of(model, sources):
    return Separator.pretrained(sources, model=model)(in_a_room(seconds=3).sum(0), 8000)


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    """Four takes of a duo on a pair of microphones."""
    folder = tmp_path_factory.mktemp("takes")
    for n in range(4):
        dry = torch.stack([band(n, 5)[name] for name in ("vocals", "drums")])
        images = rooms.convolve(dry, simulation.simulate_room(3, 8000).responses[:2, :2])
        audio.write_wav(folder / f"take {n}.wav", images.sum(0), 8000)
    return folder


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    """Four sessions of a banjo and a kit, each with the other's bleed at -10 dB."""
    folder = tmp_path_factory.mktemp("sessions")
    for n in range(4):
        dry = torch.stack([band(n, 5)[name] for name in ("vocals", "drums")])
        dry = 0.05 * dry / dry.std(1, keepdim=True)
        audio.write_stems(folder / f"song {n}", ["Banjo", "Drums"], [dry + 0.3 * dry.flip(0).roll(40, 1)], 8000)
    return folder


@few_iterations()
def test_an_adapted_model_changes_for_the_recorded_names_and_forgets_no_other(takes, tmp_path):
    cli(*adapt(takes, tmp_path, DUO, "--model.sample_rate=16000", "--config", REPO / "configs/tensorboard.yaml"))
    cli("export", tmp_path / "checkpoints/last.ckpt", "--out", tmp_path / "model")
    for sources, is_recorded in ((["vocals", "drums"], True), (["vocals", "bass"], False)):
        assert torch.equal(stems_of(tmp_path / "model", sources), stems_of(None, sources)) != is_recorded
    model = storage.load_model(tmp_path / "model")
    assert (model.info.sample_rate, model.general.info.sample_rate) == (16000, 8000)
    card = (tmp_path / "model/README.md").read_text()
    assert "against the start's stems" in card
    assert "non-commercial" in card
    assert list(tmp_path.rglob("events.out.*"))
    assert Adaptation.load_from_checkpoint(tmp_path / "checkpoints/last.ckpt").info.adapted_to == model.info.adapted_to


def test_the_best_checkpoint_of_a_run_that_only_does_harm_is_its_start(takes, tmp_path):
    harmful = adapt(takes, tmp_path, DUO, "--model.lr=0.3", "--model.warmup_steps=0", "--ckpt_path=last")
    cli(*harmful)
    cli(*harmful, "--trainer.max_epochs=2")
    start = logged(tmp_path, "val/start/sdri")
    assert start[0] == start[1] > max(logged(tmp_path, "val/sdri")) + 1
    assert "vocals" in yaml.safe_load((tmp_path / "config.yaml").read_text())["model"]["init_args"]["sources"]
    duo = ["vocals", "drums"]
    assert torch.equal(stems_of(tmp_path / "checkpoints/best.ckpt", duo), stems_of(None, duo))


def test_a_new_name_is_learned_from_close_microphones_on_two_ranks(sessions, tmp_path):
    two = ["--config", REPO / "configs/multi_gpu.yaml", "--trainer.accelerator=cpu", "--trainer.devices=2"]
    spawn(*adapt(sessions, tmp_path, "--model.sources=[banjo]", *two, "--trainer.precision=32"))
    taught = tmp_path / "checkpoints/last.ckpt"
    assert torch.equal(stems_of(taught, ["other", "drums"]), stems_of(None, ["other", "drums"]))
    assert not torch.equal(stems_of(taught, ["banjo", "drums"]), stems_of(None, ["other", "drums"]))


@few_iterations()
def test_of_separate_networks_only_those_in_the_recordings_learn(trained, takes, tmp_path):
    start = trained / "checkpoints/last.ckpt"
    cli(*adapt(takes, tmp_path, DUO, "--model.weights", start, "--model.trust_code=true"))
    before, after = (storage.load_model(each, trust_code=True) for each in (start, tmp_path / "checkpoints/last.ckpt"))
    for name, network in before.networks.items():
        pairs = zip(network.parameters(), after.networks[name].parameters(), strict=True)
        assert all(torch.equal(*pair) for pair in pairs) == (name == "bass")


def test_the_teachers_clips_of_a_session_have_less_bleed_and_a_broken_take_is_left_out(sessions, tmp_path, caplog):
    shutil.copytree(sessions / "song 0", tmp_path / "in/song")
    (tmp_path / "in/broken.wav").write_bytes(b"no audio")
    model = storage.load_model(storage.BUNDLED).freeze()
    teacher = Teacher(model, [*model.names, "banjo"], [], tmp_path / "clips", torch.device("cpu"))
    clips = {name: path for track in teacher.tracks(tmp_path / "in") for name, path in track.stems.items()}
    assert sorted(clips) == ["banjo", "drums"]
    assert "Left out" in caplog.text
    assert "broken.wav" in caplog.text

    def likeness(signal, other):
        spectra = [torch.fft.rfft(each / each.norm(), 2**17) for each in (signal, other)]
        return torch.fft.irfft(spectra[0] * spectra[1].conj()).abs().max()

    drums, raw = band(0, 5)["drums"], audio.AudioFile(tmp_path / "in/song/Banjo.wav").read()[0]
    assert likeness(audio.AudioFile(clips["banjo"]).read()[0], drums) < 0.3 * likeness(raw, drums)


def test_talk_starts_from_the_speech_model_and_music_does_not(real_data, takes, tmp_path):
    dry = in_turns(voices(real_data)[:2], [[(0, 6)], [(5, 12)]], 12)
    audio.write_wav(tmp_path / "talk.wav", round_a_table(dry).sum(0)[-2:], 16000)
    assert adaptation.settings_for(tmp_path, "bundled") == {"sources": ["speech", "rest"], "sample_rate": 16000}
    assert adaptation.settings_for(tmp_path, storage.BUNDLED)["sample_rate"] == 16000
    assert "sample_rate" not in adaptation.settings_for(takes, "bundled")
    assert Separator.pretrained(model=storage.BUNDLED).for_recording(
        audio.AudioFile(tmp_path / "talk.wav")
    ).sources == [
        "speech",
        "speech-2",
    ]


@few_iterations()
def test_held_out_clips_are_never_trained_on(takes, tmp_path):
    model = storage.load_model(storage.BUNDLED).freeze()
    teacher = Teacher(model, model.names, ["vocals", "drums"], tmp_path, torch.device("cpu"))
    tracks = pseudo_labels.with_validation(teacher.tracks(takes))
    by_split = {split: [each.stems for each in tracks if each.split == split] for split in ("train", "valid")}
    assert {name for stems in by_split["valid"] for name in stems} == {"vocals", "drums"}
    assert not any(stems in by_split["train"] for stems in by_split["valid"])


@pytest.mark.parametrize(
    ("folder", "more", "cause"),
    [
        ("missing", [], "no such folder of recordings"),
        ("empty", [], "holds no audio files"),
        ("mono", [], "None of the recordings can be separated"),
        ("one", [DUO], "too little sound"),
        ("one", [DUO, "--model.sources=[banjo]"], "and no banjo"),
    ],
)
@few_iterations()
def test_recordings_that_cannot_teach_are_refused_with_the_cause(takes, tmp_path, folder, more, cause):
    for name in ("empty", "mono", "one"):
        (tmp_path / name).mkdir()
    audio.write_wav(tmp_path / "mono/take.wav", band(0, 5)["vocals"], 8000)
    shutil.copy(takes / "take 0.wav", tmp_path / "one")
    assert cause in refusal(*adapt(tmp_path / folder, tmp_path / "run", *more))
