"""`save_pretrained`, model cards, and models from a local copy of the hub's cache."""

import shutil

import pytest
import torch
from huggingface_hub import ModelCard, constants
from support import cli, in_a_room, logged, read, refusal, relative_error

from lightning_posm import InputError, Separator, audio
from lightning_posm.bss.sources import NMF, Networks, Product
from lightning_posm.weights import hub, storage

SOURCES = ["vocals", "drums"]


@pytest.fixture
def offline_hub(tmp_path, monkeypatch):
    """The folder of lab/model in an otherwise empty cache."""
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.chdir(tmp_path)
    hub.download.cache_clear()
    (refs := tmp_path / "hub/models--lab--model/refs").mkdir(parents=True)
    (refs / "main").write_text(40 * "a")
    audio.write_wav(tmp_path / "take.wav", in_a_room(seconds=3).sum(0), 8000)
    return refs.parent / "snapshots" / (40 * "a")


def separate(model, run=cli):
    return run("separate", "take.wav", "--sources=vocals,drums", "--model", model, "--out=stems", "--overwrite")


@pytest.mark.parametrize(
    ("sources", "settings"),
    [
        (SOURCES, {}),
        (["vocals", "bass", "drums"], {"n_outer": 2, "nmf_warmup": 1, "post_filter": 0}),
        (SOURCES, {"source_model": Product([Networks(), NMF(4)])}),
    ],
)
def test_a_tuned_separator_gives_the_same_stems_after_it_is_saved(tmp_path, sources, settings):
    images = in_a_room(tuple(sources), 3, n_mics=len(sources))
    separator = Separator.pretrained(sources, **settings).requires_grad_()
    before = separator(images.sum(0), 8000)
    (before - images[:, 0]).square().sum().backward()
    torch.optim.Adam(separator.parameters(), 2e-3).step()
    separator.save_pretrained(tmp_path / "tuned")
    audio.write_wav(tmp_path / "take.wav", images.sum(0), 8000)
    cli(
        "separate",
        tmp_path / "take.wav",
        "--sources",
        ",".join(sources),
        "--model",
        tmp_path / "tuned",
        "--out",
        tmp_path,
    )
    with torch.no_grad():
        after = separator(images.sum(0), 8000)
    assert relative_error(after, before) > 1e-2
    assert relative_error(torch.cat([read(tmp_path / f"take/{name}.wav") for name in sources]), after) < 1e-4
    card = (tmp_path / "tuned/README.md").read_text()
    assert "non-commercial" in card
    assert "None were taken of these very weights" in card


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="follows_moves"):
        Separator.pretrained(SOURCES, follows_moves=False).save_pretrained(tmp_path)
    with pytest.raises(InputError, match="pretrained"):
        Separator.blind().save_pretrained(tmp_path)
    assert not any(tmp_path.iterdir())


def test_an_export_has_a_card_with_its_scores_and_no_borrowed_terms(trained, tmp_path):
    cli("export", trained / "checkpoints/best.ckpt", "--out", tmp_path)
    card = ModelCard.load(tmp_path / "README.md")
    assert card.data.library_name == "lightning-posm"
    assert f"val/sdri: {round(logged(trained, 'val/sdri')[0], 3)}" in card.text
    assert all(words in card.text for words in ("vocals", "sample_rate: 8000", "n_outer: 4"))
    assert "non-commercial" not in card.text


def test_a_run_that_starts_from_the_bundled_weights_inherits_their_terms(fit, tmp_path):
    run = fit("--model.weights=bundled", "--trainer.limit_val_batches=0")
    cli("export", run / "checkpoints/last.ckpt", "--out", tmp_path / "model")
    assert storage.load_model(tmp_path / "model").info.terms == storage.load_model(storage.BUNDLED).info.terms
    assert ModelCard.load(tmp_path / "model/README.md").data.license == "other"


def test_a_card_is_renewed_until_somebody_edits_it(trained, tmp_path):
    command = ["export", trained / "checkpoints/best.ckpt", "--out", tmp_path, "--overwrite"]
    cli(*command)
    Separator.pretrained(["speech", "speech"]).save_pretrained(tmp_path)
    text = (tmp_path / "README.md").read_text()
    assert "speech" in text
    (tmp_path / "README.md").write_text(f"{text}Our credits.")
    cli(*command)
    assert (tmp_path / "README.md").read_text() == f"{text}Our credits."


def test_a_model_from_the_hub_is_announced_and_gives_the_folders_stems(trained, offline_hub, tmp_path, caplog):
    cli("export", trained / "checkpoints/best.ckpt", "--out", offline_hub)
    separate(offline_hub)
    expected = read(tmp_path / "stems/take/vocals.wav")
    assert "taken from the Hugging Face hub" in separate("lab/model") + caplog.text
    assert torch.equal(read(tmp_path / "stems/take/vocals.wav"), expected)
    assert "the hub didn't give it" in separate("lab/other", refusal)
    next(offline_hub.glob("vocals*")).write_bytes(b"not weights")
    assert "damaged" in separate("lab/model", refusal)


@pytest.mark.parametrize("typed", ["runs/mdoel", "./lab/model", "lab/model/", "lab/best.ckpt", "model", "a/lab/model"])
def test_a_mistyped_folder_is_no_download(offline_hub, tmp_path, monkeypatch, typed):
    shutil.copytree(storage.BUNDLED, offline_hub)
    (tmp_path / "runs").mkdir()
    monkeypatch.setattr(hub, "download", None)
    assert "no such model" in separate(typed, refusal)
