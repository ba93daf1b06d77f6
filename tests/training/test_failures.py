"""Runs that diverge, run out of disk, or are resumed with something changed."""

import resource
import shutil
import subprocess

import pytest
import torch
from support import COMMAND, REPO, TINY, cli, logged, refusal

from lightning_posm.training import callbacks, checkpointing
from lightning_posm.weights import storage

ONE_PAIR = ["--data.groups=[[vocals,bass]]", "--trainer.limit_val_batches=1"]


def stored(root, name="last"):
    return storage.read_checkpoint(root / f"checkpoints/{name}.ckpt")


def same_weights(first, second):
    return all(torch.equal(value, second["state_dict"][key]) for key, value in first["state_dict"].items())


@pytest.mark.parametrize(
    ("what", "cause"),
    [("weights", "weights are"), ("output", "loss is"), ("gradients", "gradients were"), ("validation", "diverged")],
)
def test_a_diverged_run_ends_with_the_cause_and_keeps_its_checkpoints(fit, tmp_path, monkeypatch, what, cause):
    monkeypatch.setattr(callbacks, "PATIENCE", 2)
    step = 3 if what == "validation" else 2
    sabotage = ["--trainer.callbacks+=support.Sabotage", f"--trainer.callbacks.what={what}"]
    assert cause in fit(*ONE_PAIR, *sabotage, f"--trainer.callbacks.step={step}", "--trainer.max_epochs=3", run=refusal)
    assert len(logged(tmp_path / "run", "val/sdri")) == 1
    for name in ("best", "last"):
        assert stored(tmp_path / "run", name)["global_step"] == 2
        assert storage.load_model(tmp_path / f"run/checkpoints/{name}.ckpt").networks


def test_a_run_that_stopped_within_an_epoch_goes_on_with_its_next_batch(fit):
    options = [*ONE_PAIR, "--data.batches_per_epoch=3", "--trainer.max_epochs=2", "--model.decay_share=0"]
    whole = stored(fit(*options, root="whole"))
    fit(*options, "--trainer.max_steps=2")
    assert same_weights(whole, stored(fit(*options, "--ckpt_path=last")))
    options += ["--trainer.val_check_interval=2"]
    fit(*options, "--trainer.max_steps=2", root="validated")
    assert same_weights(whole, stored(fit(*options, "--ckpt_path=best", root="validated")))


def test_a_changed_learning_rate_is_applied_and_another_optimiser_refused(fit, caplog):
    before = stored(fit(*ONE_PAIR))
    again = [*ONE_PAIR, "--ckpt_path=last", "--trainer.max_epochs=2"]
    message = fit(*again, "--model.optimizer=torch.optim.Adam", run=refusal)
    assert "Muon" in message
    assert "Adam" in message
    after = stored(fit(*again, "--model.optimizer.lr=0"))
    assert after["global_step"] == 4
    assert same_weights(before, after)
    assert "lr changes from the checkpoint's 0.004 to 0" in caplog.text


def test_a_run_that_is_extended_after_its_decay_learns_from_its_first_step(fit):
    before = stored(fit(*ONE_PAIR))
    assert not same_weights(
        before, stored(fit(*ONE_PAIR, "--ckpt_path=last", "--trainer.max_steps=3", "--trainer.max_epochs=2"))
    )


def test_a_moved_run_keeps_its_best_checkpoint(fit, tmp_path):
    best = (fit(*ONE_PAIR).rename(tmp_path / "moved") / "checkpoints/best.ckpt").read_bytes()
    root = fit(
        *ONE_PAIR,
        "--ckpt_path=last",
        "--trainer.max_epochs=2",
        "--model.separation.alpha=0.999",
        "--model.separation.nmf_warmup=0",
        root="moved",
    )
    first, second = logged(root, "val/sdri")
    assert second < first
    assert (root / "checkpoints/best.ckpt").read_bytes() == best


def test_the_synthetic_corpus_resumes_without_its_cache(fit, tmp_path):
    options = [*ONE_PAIR, "--data.root=null", "--data.cache_dir", tmp_path / "cache", "--ckpt_path=last"]
    fit(*options)
    shutil.rmtree(tmp_path / "cache")
    assert stored(fit(*options, "--trainer.max_epochs=2"))["global_step"] == 4


def test_a_stem_that_was_only_tagged_resumes(fit, corpus, tmp_path):
    data = shutil.copytree(corpus, tmp_path / "data")
    options = [*ONE_PAIR, "--data.root", data, "--ckpt_path=last"]
    fit(*options)
    with (data / "train/Band 0 - Song/bass.wav").open("ab") as file:
        file.write(b"LIST\4\0\0\0INFO")
    assert stored(fit(*options, "--trainer.max_epochs=2"))["global_step"] == 4


def test_a_full_disk_gives_a_message_and_leaves_the_checkpoints_whole(fit, corpus):
    root = fit(*ONE_PAIR)
    before = {path.name: path.read_bytes() for path in (root / "checkpoints").iterdir()}
    arguments = ["fit", "--config", root / "config.yaml", "--ckpt_path=last", "--trainer.max_epochs=2"]
    result = subprocess.run(
        [*COMMAND, *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "free space" in result.stderr.splitlines()[-1]
    assert {path.name: path.read_bytes() for path in (root / "checkpoints").iterdir()} == before


def test_a_home_folder_is_expanded_in_every_path(corpus, trained, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus").symlink_to(corpus)
    (tmp_path / "start.ckpt").symlink_to(trained / "checkpoints/last.ckpt")
    (tmp_path / "mine.yaml").write_text(
        "data: {root: ~/corpus, cache_dir: ~/cache}\n"
        "model: {init_args: {weights: ~/start.ckpt}}\n"
        "trainer: {default_root_dir: ~/run}\n"
    )
    cli("fit", "--config", REPO / "configs/quick.yaml", "--config=~/mine.yaml", *TINY, *ONE_PAIR)
    assert {path.name for path in tmp_path.iterdir()} == {"corpus", "start.ckpt", "mine.yaml", "cache", "run"}
    assert stored(tmp_path / "run")["global_step"] == 2


def test_a_key_that_is_written_twice_gets_a_warning(tmp_path, caplog):
    (path := tmp_path / "twice.yaml").write_text("data:\n  batch_size: 2\n  batch_size: 3\ntrainer: {}\ndata: {}\n")
    cli("fit", "--config", REPO / "configs/quick.yaml", "--config", path, "--print_config")
    assert "batch_size is written twice, on lines 2 and 3" in caplog.text
    assert "data is written twice, on lines 1 and 5" in caplog.text


def test_slow_saving_puts_off_both_checkpoints_until_the_end(fit, monkeypatch):
    written, write = [], checkpointing.SafeCheckpointIO._write
    monkeypatch.setattr(checkpointing, "SAVING_SHARE", 1e-9)
    monkeypatch.setattr(
        checkpointing.SafeCheckpointIO,
        "_write",
        lambda *given: written.append(given[1]["global_step"]) or write(*given),
    )
    run = fit(*ONE_PAIR, "--trainer.max_epochs=4")
    scores = logged(run, "val/sdri")
    best = 2 * (scores.index(max(scores)) + 1)
    assert written == [2, 2, *[best] * (best > 2), 8]
    assert stored(run, "best")["global_step"] == best


def test_a_divergence_between_two_logs_is_found_with_its_step(fit):
    sabotage = [
        "--trainer.callbacks+=support.Sabotage",
        "--trainer.callbacks.what=weights",
        "--trainer.callbacks.step=1",
    ]
    error = fit(*ONE_PAIR, *sabotage, "--data.batches_per_epoch=5", "--trainer.log_every_n_steps=4", run=refusal)
    assert "at step 2: the weights" in error
