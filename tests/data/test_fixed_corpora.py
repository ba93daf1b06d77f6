"""Manifests, and mocks of the speech corpora's layouts."""

import shutil
from functools import cache

import mir_eval
import pytest
import soundfile
import torch
from support import REPO, SHORT, cli, few_iterations, hiss, in_a_room, logged, refusal, relative_error, table

from lightning_posm import audio
from lightning_posm.data import StemDataModule, corpus
from lightning_posm.data.in_place import FileStem, Header
from lightning_posm.data.mixtures import heard
from lightning_posm.data.recorded import load_recorded

SPLITS = {"train": "tr", "valid": "cv", "test": "tt"}


@cache
def parts(n_mics=2):
    first, second = in_a_room(seconds=3)[:, :n_mics]
    noise = hiss(first, 0) * first.std() / 3
    return {"mixture": first + second + noise, "speech": first, "speech-2": second, "noise": noise}


def write(root, layout, n_mics=2):
    """`layout` has a path for each part, in which {} stands for the split."""
    for split, short in SPLITS.items():
        for part, pattern in layout.items():
            path = root / pattern.format(split, short=short)
            path.parent.mkdir(parents=True, exist_ok=True)
            audio.write_wav(path, parts(n_mics)[part], 8000)
    return root


def wsj(root, mixture="mix", ending="", n_mics=2):
    folders = {"mixture": mixture, "speech": f"s1{ending}", "speech-2": f"s2{ending}"}
    return write(root, {part: f"wav8k/min/{{short}}/{name}/a.wav" for part, name in folders.items()}, n_mics)


def whamr(root):
    write(root, {"speech": "wav8k/min/{short}/mix_both_anechoic/a.wav", "noise": "wav8k/min/{short}/s1_anechoic/a.wav"})
    return wsj(root, "mix_both_reverb", "_reverb")


def sms_wsj(root):
    for split in ("train_si284", "cv_dev93", "test_eval92"):
        audio.write_stems(root / "observation" / split, ["a"], [parts()["mixture"][None]], 8000)
        for folder, share in (("early", 0.75), ("tail", 0.25)):
            talkers = share * torch.stack([parts()["speech"], parts()["speech-2"]])
            audio.write_stems(root / folder / split, ["a_0", "a_1"], [talkers], 8000)
    return root


def manifest(root, text=None, encoding="utf-8"):
    write(root, {part: f"{{}}/{part}/a.wav" for part in parts()})
    rows = "".join(f"{split},{split}/mixture/a.wav,{split}/speech/a.wav,{split}/speech-2/a.wav\n" for split in SPLITS)
    (root / "list.csv").write_bytes((text or f"split,mixture,speech,speech-2\n{rows}").encode(encoding))
    return root / "list.csv"


def images(root, *names):
    return write(root, {part: f"{{}}/a/{part}.wav" for part in ("speech", "speech-2", *names)})


LAYOUTS = {"manifest": manifest, "wsj": wsj, "whamr": whamr, "sms": sms_wsj}
LAYOUTS |= {"mixture": lambda root: images(root, "mixture", "noise"), "noise": lambda root: images(root, "noise")}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_references_with_the_noise_in_the_mixture(tmp_path, layout):
    [mixture] = load_recorded(LAYOUTS[layout](tmp_path), "test").examples()
    assert (mixture["track"], mixture["sources"]) == ("a", ["speech", "speech"])
    assert relative_error(mixture["images"], torch.stack([parts()["speech"], parts()["speech-2"]])) < 1e-6
    assert relative_error(heard(mixture), parts()["mixture"]) < 1e-6


@few_iterations()
def test_the_same_audio_scores_the_same_and_improves_on_the_noisy_mixture(tmp_path):
    scores = []
    for name, options in (("manifest", []), ("wsj", []), ("mixture", ["--images"])):
        data = LAYOUTS[name](tmp_path / name)
        cli("evaluate", "--data", data, *options, "--methods=ilrma", "--out", tmp_path / f"out-{name}")
        scores.append([(row["sdr"], row["sdri"]) for row in table(tmp_path / f"out-{name}/results.csv")])
    assert scores[0] == scores[1] == scores[2]
    before = mir_eval.separation.bss_eval_sources(parts()["speech"][0].numpy(), parts()["mixture"][0].numpy())[0]
    assert float(scores[0][0][0]) - float(scores[0][0][1]) == pytest.approx(before[0], abs=0.01)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Our café;;;\r\n;;;\r\nID;Split;Mixture;Speech;Speech 2\r\n7;Test;{};{};{}\r\n;;;;\r\n", "cp1252"),
        ('split\tmixture\tspeech\tspeech_2\tnoise\t\ntt\t"{}"\t {} \t{}\ttest/noise/a.wav\n', "utf-16"),
        ("sep=,\nsplit,mixture,speech,speech-2,words\n\neval,{},{},{},hello\n", "utf-8-sig"),
    ],
)
def test_a_manifest_as_a_spreadsheet_saves_it_reads_as_a_clean_one(tmp_path, text, encoding):
    [clean] = load_recorded(manifest(tmp_path), "test").examples()
    text = text.format("test\\mixture\\a.wav", tmp_path / "test/speech/a.wav", "./test/speech-2/a.wav")
    [saved] = load_recorded(manifest(tmp_path, text, encoding), "test").examples()
    assert (saved["track"], saved["sources"]) == (clean["track"], clean["sources"])
    assert torch.equal(saved["images"], clean["images"])
    assert torch.equal(saved["noise"], clean["noise"])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: audio.write_wav(path, parts()["speech"], 16000), "sample rate of 16000"),
        (lambda path: audio.write_wav(path, parts()["speech"][:, 1:], 8000), "length of 23999"),
        (lambda path: audio.write_wav(path, parts()["speech"][[0, 1, 1]], 8000), "3 channels"),
        (lambda path: path.write_text("no audio"), "can't be read"),
    ],
)
def test_a_bad_row_is_named_even_after_the_corpus_was_listed(tmp_path, spoil, cause):
    load_recorded(path := manifest(tmp_path), "test")
    spoil(tmp_path / "test/speech-2/a.wav")
    error = refusal("evaluate", "--data", path, "--out", tmp_path / "out")
    assert all(words in error for words in ("row 4", "speech-2/a.wav", cause))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "headings split and mixture"),
        ("split,mixture\ntest,a.wav", "no column of audio"),
        ("split,mixture,speech,Speech\ntest,a.wav,b.wav,c.wav", "two columns named"),
        ("split,mixture,speech\nfinal,a.wav,b.wav", "row 2: the split is 'final'"),
    ],
)
def test_a_manifest_of_no_use_is_refused_with_the_cause(tmp_path, text, cause):
    assert cause in refusal("evaluate", "--data", manifest(tmp_path, text), "--out", tmp_path / "out")


def test_of_several_versions_one_must_be_chosen(tmp_path):
    shutil.copytree(wsj(tmp_path) / "wav8k/min", tmp_path / "wav8k/max")
    assert "wav8k/max, wav8k/min" in refusal("evaluate", "--data", tmp_path, "--out", tmp_path / "out")
    assert [track.split for track in corpus.list_tracks(tmp_path / "wav8k/max/tt")] == ["test"]


def test_a_listed_corpus_opens_no_file_again(tmp_path, monkeypatch):
    load_recorded(wsj(tmp_path), "test")
    monkeypatch.setattr(soundfile, "SoundFile", None)
    assert len(load_recorded(tmp_path, "test")) == 1


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 6000])
def test_an_excerpt_is_that_of_the_whole_file_at_any_rate(tmp_path, rate):
    audio.write_wav(tmp_path / "a.wav", parts()["speech"], 8000)
    stem = FileStem((str(tmp_path / "a.wav"),), Header(8000, 24000, 2), rate, 2)
    whole = audio.resample(parts()["speech"], 8000, rate)
    assert stem.n_samples == whole.shape[-1]
    for start, length in ((0, stem.n_samples), (1234, 5000), (stem.n_samples - 77, 77)):
        assert relative_error(stem.read(start, length), whole[:, start : start + length]) < 1e-5


@pytest.mark.parametrize("multichannel", [True, False])
def test_training_hears_the_very_mixtures_also_with_mono_references(tmp_path, multichannel):
    path = manifest(tmp_path)
    for name in ("speech", "speech-2"):
        audio.write_wav(tmp_path / f"train/{name}/a.wav", parts()[name][0], 8000)
    data = StemDataModule(path, sources=["speech"], multichannel=multichannel, segment_seconds=3, batch_size=4)
    data.setup("fit")
    [example] = next(iter(data.train_dataloader()))["examples"]
    if multichannel:
        assert relative_error(example["images"].sum(1) + example["noise"], parts()["mixture"].expand(4, -1, -1)) < 1e-6
    else:
        assert relative_error(example[:, 0], parts()["mixture"][0].expand(4, -1)) < 1e-6
        assert all(
            any(torch.equal(each, parts()[name][0]) for name in ("speech", "speech-2")) for each in example[:, 1]
        )


@pytest.mark.parametrize("n_mics", [2, 1], ids=["as recorded", "dry sources"])
@few_iterations()
def test_a_corpus_trains_resumes_and_is_tested(tmp_path, n_mics):
    data = manifest(tmp_path / "data") if n_mics == 2 else wsj(tmp_path / "data", "mix_both", n_mics=1)
    short = [each for each in SHORT if "separation" not in each]
    config = ["--config", REPO / "configs/fixed_mixtures.yaml", *short, "--data.root", data, "--model.n_outer=[1,1]"]
    config += ["--trainer.default_root_dir", tmp_path / "run", "--trainer.limit_val_batches=1", "--ckpt_path=last"]
    cli("fit", *config, "--model.metrics=[stoi]")
    cli("fit", *config, "--trainer.max_epochs=2")
    cli("test", *config, "--trainer.limit_test_batches=1")
    assert len(logged(tmp_path / "run", "val/si_sdri")) == 2
    assert 0 < logged(tmp_path / "run", "val/stoi")[0] <= 1
    assert logged(tmp_path / "run", "test/scored_references") == [2]
