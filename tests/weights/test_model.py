"""A user's own model is theirs: it isn't changed, and the bundled weights don't run beside it."""

from dataclasses import replace

import pytest
import torch
from support import cli, in_a_room, on_stage, refusal

from lightning_posm import BleedRemover, Separator, audio
from lightning_posm.weights import Tuning, storage

PAIR = ["vocals", "drums"]


@pytest.fixture
def own(trained):
    return trained / "checkpoints/last.ckpt"


def test_the_callers_networks_are_not_frozen(own):
    model = storage.load_model(own)
    network = model.networks["vocals"].train()
    Separator.pretrained(PAIR, model=model).double()
    BleedRemover.pretrained(PAIR, model=model)
    assert network.training
    assert all(each.requires_grad and each.dtype == torch.float32 for each in network.parameters())


def test_no_bundled_weight_is_loaded_beside_a_newly_trained_model(own, tmp_path, monkeypatch):
    assert Separator.pretrained(PAIR, model=own).quality(in_a_room(seconds=2)[:, 0], 8000).isnan().all()
    opened, safe_open = [], storage.safe_open
    monkeypatch.setattr(storage, "safe_open", lambda path, kind: opened.append(path) or safe_open(path, kind))
    storage.bundled_estimator.cache_clear()
    cli("export", own, "--out", model := tmp_path / "model")
    audio.write_wav(take := tmp_path / "take.wav", in_a_room(seconds=2).sum(0), 8000)
    audio.write_wav(desk := tmp_path / "desk.wav", on_stage(seconds=2)[0], 8000)
    options = ["--model", model, "--out", tmp_path / "out"]
    cli("separate", take, "--sources=vocals,drums", "--report", *options)
    assert "can't tell what plays" in cli("debleed", desk, *options)
    assert "Say what plays" in refusal("separate", take, "--overwrite", *options)
    assert Separator.pretrained(PAIR, model=model).tuning == Tuning()
    assert {path.parent for path in opened} == {model}


def test_an_export_that_started_from_the_bundled_model_carries_its_estimator_and_tuning(tmp_path):
    bundled = storage.load_model(storage.BUNDLED)
    storage.save_model(bundled, tmp_path)
    exported = storage.load_model(tmp_path)
    assert exported.quality is not None
    assert exported.info.tuning == bundled.info.tuning != Tuning()


def test_a_post_filter_of_zero_means_the_same_as_a_keyword_and_when_stored(tmp_path):
    model, mixture = storage.load_model(storage.BUNDLED), in_a_room(seconds=2, rate=16000).sum(0)
    info = replace(model.info, separation=replace(model.info.separation, post_filter=0.0))
    storage.save_model(replace(model, info=info), tmp_path)
    stored, given = Separator.pretrained(PAIR, model=tmp_path), Separator.pretrained(PAIR, post_filter=0)
    assert torch.equal(stored(mixture, 16000), given(mixture, 16000))
