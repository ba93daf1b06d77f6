"""What Lightning's users expect, and training from Python."""

from functools import partial

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.tuner import Tuner
from support import logged, spawn

from lightning_posm import InputError
from lightning_posm.bss import Settings
from lightning_posm.data import StemDataModule
from lightning_posm.training import FineTuning, ISTraining, UnrolledTraining

SMALL = {"network": {"class_path": "support.SmallNetwork"}, "separation": Settings(n_outer=1, n_inner=1)}
NO_VALIDATION = "--trainer.limit_val_batches=0"


def trainer(tmp_path, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False, "accelerator": "cpu"}
    return Trainer(default_root_dir=tmp_path, **{"max_epochs": 1, "limit_val_batches": 0} | quiet | options)


def data(corpus, **options):
    return StemDataModule(
        corpus, **{"batch_size": 1, "batches_per_epoch": 2, "segment_seconds": 1, "simulated_rooms": 1} | options
    )


def test_overfit_batches_repeats_its_batches(fit):
    root = fit("--trainer.overfit_batches=1", "--trainer.max_epochs=3", "--model.optimizer.lr=0")
    losses = logged(root, "train/loss")
    assert losses == [losses[0]] * 3


def test_ones_own_checkpoint_callback_works_beside_ours(fit, tmp_path):
    root = fit("--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.save_top_k=-1", "--trainer.max_epochs=2")
    assert len(list(root.rglob("epoch=*.ckpt"))) == 2
    assert {"best.ckpt", "last.ckpt"} <= {path.name for path in (root / "checkpoints").iterdir()}


def test_a_scheduler_and_an_optimizer_are_given_as_in_any_lightning_cli(fit):
    options = [
        "--optimizer=torch.optim.SGD",
        "--optimizer.lr=0.1",
        "--lr_scheduler=StepLR",
        "--lr_scheduler.step_size=1",
    ]
    root = fit(*options, "--trainer.max_epochs=2", NO_VALIDATION)
    assert logged(root, "train/lr") == pytest.approx([0.1, 0.1, 0.01, 0.01])


def test_the_tuner_finds_a_rate_and_a_batch_size(corpus, tmp_path):
    module, batches, tuned = ISTraining(**SMALL), data(corpus, batches_per_epoch=30), trainer(tmp_path)
    before = torch.nn.utils.parameters_to_vector(module.parameters()).clone()
    size = Tuner(tuned).scale_batch_size(module, datamodule=batches, max_trials=2, steps_per_trial=1)
    assert len(next(iter(batches.train_dataloader()))["examples"][0]) == size > 1
    batches.batch_size = 1
    found = Tuner(tuned).lr_find(module, datamodule=batches, num_training=16, min_lr=1e-5, max_lr=1e-1)
    assert torch.equal(torch.nn.utils.parameters_to_vector(module.parameters()), before)
    tuned.fit(module, batches)
    assert tuned.optimizers[0].param_groups[0]["lr"] == pytest.approx(found.suggestion())


def test_load_from_checkpoint_restores_the_runs_settings(corpus, tmp_path):
    optimizer = partial(torch.optim.Adam, lr=0.02, betas=(0.5, 0.6))
    module = UnrolledTraining((1, 2), 0.7, optimizer=optimizer, warmup_steps=9, decay_share=0.2, **SMALL)
    (run := trainer(tmp_path)).fit(module, data(corpus, multichannel=True))
    run.save_checkpoint(tmp_path / "run.ckpt")
    loaded = UnrolledTraining.load_from_checkpoint(tmp_path / "run.ckpt")
    assert (loaded.n_outer, loaded.snr_weight, loaded.warmup_steps, loaded.decay_share) == ((1, 2), 0.7, 9, 0.2)
    restored = loaded.make_optimizer(loaded.parameters())
    assert (type(restored), restored.defaults["lr"], restored.defaults["betas"]) == (torch.optim.Adam, 0.02, (0.5, 0.6))
    assert ISTraining.load_from_checkpoint(tmp_path / "run.ckpt").warmup_steps == 9


def test_sources_are_matched_by_name_and_other_mismatches_are_refused(corpus, tmp_path):
    module, batches = ISTraining(sources=["drums", "vocals"], **SMALL), data(corpus, sources=["vocals", "drums"])
    trainer(tmp_path).fit(module, batches)
    batch = batches.mixer(batches.batches[0])
    assert module._by_source(batch)["vocals"] is batch["examples"][0]
    for mismatched, options, cause in [
        (module, {"sample_rate": 16000}, "sample_rate=16000"),
        (module, {"sources": ["vocals", "bass"]}, "no examples of drums"),
        (FineTuning(**SMALL), {}, "multichannel=False"),
    ]:
        with pytest.raises(InputError, match=cause):
            trainer(tmp_path).fit(mismatched, data(corpus, **options))


def test_unrolled_training_of_separate_networks_runs_on_two_ranks_and_logs_their_mean(fit):
    options = [
        "--model=lightning_posm.training.UnrolledTraining",
        "--model.n_outer=[1,1]",
        "--data.scenes.layouts=[[2,2]]",
    ]
    options += ["--data.scenes.rest=0", "--trainer.devices=2", "--trainer.callbacks+=support.Spy", NO_VALIDATION]
    root = fit(
        *options,
        run=lambda *arguments: spawn(*arguments) and arguments[arguments.index("--trainer.default_root_dir") + 1],
    )
    by_rank = torch.tensor([torch.load(root / f"rank{rank}.pt")["losses"] for rank in (0, 1)])
    assert not torch.equal(*by_rank)
    assert logged(root, "train/loss") == pytest.approx(by_rank.mean(0).tolist(), rel=1e-4)
