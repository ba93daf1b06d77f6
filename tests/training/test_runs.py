"""Every config through the real command line."""

import codecs
import shutil
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import yaml
from lightning import Trainer
from support import REPO, SHORT, TINY, Meanwhile, cli, in_a_room, logged, noise, read, refusal, relative_error, table
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

from lightning_posm import Separator, audio
from lightning_posm.training import ISTraining, checkpointing
from lightning_posm.weights import storage

CONFIGS = REPO / "configs"


def weights(root, source):
    network = storage.load_model(root / "checkpoints/last.ckpt").networks[source]
    return torch.cat([parameter.flatten() for parameter in network.parameters()])


def test_a_run_keeps_metrics_config_and_checkpoints(trained):
    names = set(table(trained / "metrics.csv")[0])
    assert names >= {"train/loss", "train/loss/bass", "train/grad_norm/bass", "train/examples_per_second"}
    assert names >= {"val/sdr", "val/sdri", "val/loss", "val/sdri/vocals-bass", "val/sdr/drums"}
    assert sorted(path.name for path in (trained / "checkpoints").iterdir()) == ["best.ckpt", "last.ckpt"]
    assert yaml.safe_load((trained / "config.yaml").read_text())["data"]["batches_per_epoch"] == 2


def test_validate_test_and_predict(trained, tmp_path):
    common = ["--config", trained / "config.yaml", "--ckpt_path", trained / "checkpoints/last.ckpt"]
    for command in ("validate", "test", "predict"):
        cli(command, *common, "--trainer.default_root_dir", tmp_path)
    assert logged(tmp_path, "val/sdri") == pytest.approx(logged(trained, "val/sdri"), abs=1e-3)
    assert logged(tmp_path, "test/scored_references") == [2 * 3 * 2 * 2]
    folders = sorted(tmp_path.glob("predictions/*/vocals-bass *"))
    assert len(folders) == 4
    stems = read(folders[0] / "vocals.wav") + read(folders[0] / "bass.wav")
    assert relative_error(stems[0], read(folders[0] / "mixture.wav")[0]) < 1e-4


def test_an_export_separates_as_its_checkpoint_does(trained, tmp_path):
    cli("export", trained / "checkpoints/best.ckpt", "--out", tmp_path)
    module = ISTraining.load_from_checkpoint(trained / "checkpoints/best.ckpt", map_location="cpu").eval()
    mixture = in_a_room().sum(0)
    exported = Separator.pretrained(["vocals", "drums"], model=tmp_path)(mixture, 8000)
    assert relative_error(exported, module(mixture, ["vocals", "drums"])) < 1e-3
    assert "--overwrite" in refusal("export", trained / "checkpoints/best.ckpt", "--out", tmp_path)


def test_validation_scores_what_the_export_does(fit, corpus, tmp_path):
    extensions = ["--model.separation.wiener_refit=true", "--model.separation.post_filter=0.3"]
    root = fit(
        *extensions, "--trainer.precision=bf16-mixed", "--data.excerpt_seconds=30", "--data.groups=[[vocals,bass]]"
    )
    cli("export", root / "checkpoints/best.ckpt", "--out", tmp_path / "model")
    options = ["--split=valid", "--sources=vocals,bass", "--methods=default", "--out", tmp_path / "out"]
    cli("evaluate", "--data", corpus, "--model", tmp_path / "model", *options)
    assert [float(table(tmp_path / "out/summary.csv")[0]["sdri"])] == pytest.approx(logged(root, "val/sdri"), abs=0.01)


def test_quick_learns_from_synthesised_instruments(tmp_path):
    longer = [
        "--data.batches_per_epoch=20",
        "--trainer.max_epochs=2",
        "--model.warmup_steps=0",
        "--model.optimizer.lr=0.02",
    ]
    cli(
        "fit",
        "--config",
        CONFIGS / "quick.yaml",
        *SHORT,
        "--model.network.width=8",
        *longer,
        "--trainer.default_root_dir",
        tmp_path,
    )
    first, second = logged(tmp_path, "val/loss")
    assert second < first
    assert logged(tmp_path, "val/sdri")[-1] > 1


@pytest.mark.parametrize("names", [["paper"], ["paper", "paper_small"]])
def test_the_papers_config_trains_and_validates_on_real_stems(real_data, tmp_path, names):
    configs = [f"--config={CONFIGS / name}.yaml" for name in names]
    for split in ("train", "valid"):
        for path in sorted(real_data.glob(f"stems/{split}/*/bass.*"))[:2]:
            shutil.copytree(path.parent, tmp_path / "stems" / split / path.parent.name)
    data = ["--data.root", tmp_path / "stems", "--data.rirs", real_data / "rwcp/E2A", "--data.segment_seconds=3.584"]
    less = ["--model.sources=[bass]", "--data.groups=[[bass,drums]]", "--trainer.enable_checkpointing=false"]
    cli("fit", *configs, *SHORT, *data, *less, "--trainer.default_root_dir", tmp_path)
    assert torch.tensor(logged(tmp_path, "train/loss") + logged(tmp_path, "val/sdri")).isfinite().tolist() == [True] * 3
    assert logged(tmp_path, "val/scored_references") == [8]


def test_fine_tuning_moves_every_network(fit):
    first = fit(config="pretrain.yaml", root="first")
    options = ["--model.weights", first / "checkpoints/last.ckpt", "--data.extra_groups=[[vocals,bass,drums]]"]
    second = fit(*options, config="finetune.yaml", root="second")
    for source in ("vocals", "bass", "drums"):
        assert 0 < relative_error(weights(second, source), weights(first, source)) < 0.05


def test_a_network_trains_alike_with_or_without_company():
    """Each network's gradient is clipped on its own."""

    def step_of_the_first(sources):
        torch.manual_seed(0)
        network = {"class_path": "lightning_posm.networks.ConvNetwork", "init_args": {"width": 2}}
        module = ISTraining(sources=sources, network=network, optimizer=partial(torch.optim.SGD, lr=1.0))
        before = parameters_to_vector(module.networks[0].parameters()).detach()
        batch = {"examples": {name: noise(1, 2, 16000, seed=n, dtype=torch.float32) for n, name in enumerate(sources)}}
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}
        trainer = Trainer(accelerator="cpu", max_steps=1, gradient_clip_val=0.01, **quiet)
        trainer.fit(module, DataLoader([batch], batch_size=None))
        return parameters_to_vector(module.networks[0].parameters()).detach() - before

    alone = step_of_the_first(["vocals"])
    assert float(alone.norm()) == pytest.approx(0.01, rel=0.01)
    assert torch.equal(alone, step_of_the_first(["vocals", "bass", "drums"]))


def test_partners_come_from_given_weights_and_stay_out_of_the_checkpoint(fit):
    alone = fit("--model.sources=[vocals]", root="alone")
    helped = fit("--model.sources=[vocals]", "--model.partners", storage.BUNDLED, root="helped")
    assert logged(helped, "val/sdri") > logged(alone, "val/sdri")
    assert list(storage.load_model(helped / "checkpoints/last.ckpt").networks) == ["vocals"]


def test_a_silent_reference_is_left_out_and_counted(fit, corpus, tmp_path):
    data = shutil.copytree(corpus, tmp_path / "data")
    audio.write_wav(data / "valid/Band 3 - Song/vocals.wav", torch.zeros(32000), 8000)
    root = fit("--data.root", data)
    assert logged(root, "val/silent_references") == [8]  # its partner has nothing to be separated from
    assert logged(root, "val/sdri") == logged(root, "val/sdri/bass-drums")


def test_a_second_run_loses_nothing_and_last_is_not_the_best(fit):
    before = (fit() / "checkpoints/last.ckpt").read_bytes()
    root = fit("--trainer.max_epochs=2", "--model.optimizer.lr=0")  # so that the second epoch is no better
    assert (root / "earlier-1/checkpoints/last.ckpt").read_bytes() == before
    assert [storage.read_checkpoint(root / f"checkpoints/{name}.ckpt")["epoch"] for name in ("best", "last")] == [0, 1]


def test_resuming_names_a_changed_track(fit, corpus, tmp_path):
    data = shutil.copytree(corpus, tmp_path / "data")
    fit("--data.root", data)
    shutil.copy(data / "train/Band 0 - Song/bass.wav", data / "train/Band 1 - Song")
    again = ["--data.root", data, "--ckpt_path=last", "--trainer.max_epochs=2"]
    assert "Band 1 - Song/bass" in fit(*again, run=refusal)
    assert len(logged(fit(*again, "--data.allow_changed_corpus=true"), "train/loss")) == 4


def test_no_synths_leaves_tracks_out(fit, corpus, tmp_path):
    data = shutil.copytree(corpus, tmp_path / "data")
    (data / "train/Band 0 - Song").rename(data / "train/Slakh - Clip00")
    root = fit(
        "--config", CONFIGS / "no_synths.yaml", "--data.root", data, "--trainer.default_root_dir", tmp_path / "run"
    )
    stems = storage.read_checkpoint(root / "checkpoints/last.ckpt")["StemDataModule"]["corpus"]
    assert {name.partition("/")[0] for name in stems} == {"Band 1 - Song", "Band 2 - Song"}


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "utf-8")])
def test_configs_load_however_they_were_saved(tmp_path, mark, encoding):
    text = (CONFIGS / "quick.yaml").read_text().replace("\n", "\r\n")
    (tmp_path / "saved.yaml").write_bytes(mark + text.encode(encoding))
    clean = cli("fit", "--config", CONFIGS / "quick.yaml", "--print_config")
    assert cli("fit", f"--config={tmp_path / 'saved.yaml'}", "--print_config") == clean


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("--data.root={tmp}/nowhere", "no such corpus"),
        ("--data.root={tmp}", "holds no tracks"),
        ("--data.rirs={tmp}", "no room responses"),
        ("--model.sources=[vocals,harp]", "'harp'. Choose from bass, drums, vocals"),
        ("--model.separation.alpha=2", "alpha must be from 0 to 1"),
        ("--model.separation.ref_mic=2", "ref_mic"),
        ("--data.batch_size=many", "batch_size"),
        ("--data.batch_size=0", "batch_size"),
        ("--data.colour=red", "colour"),
        ('--model.network={"class_path": "no.Such"}', "no.Such"),
        ('--model.network={"class_path": "torch.nn.Flatten"}', "keep the shape"),
        ("--trainer.precision=7", "precision"),
        ("--config={tmp}/missing.yaml", "no such config"),
        ("--ckpt_path={tmp}/foreign.ckpt", "not written by lightning-posm"),
    ],
)
def test_mistakes_are_named_before_any_work(fit, tmp_path, argument, cause):
    torch.save({"state_dict": {}}, tmp_path / "foreign.ckpt")
    assert cause in fit(argument.replace("{tmp}", str(tmp_path)), run=refusal)
    assert not (tmp_path / "run/metrics.csv").exists()


def test_a_checkpoint_of_other_sources_is_refused(fit, trained):
    assert "sources" in fit(
        "--model.sources=[bass,vocals,drums]", "--ckpt_path", trained / "checkpoints/last.ckpt", run=refusal
    )


@pytest.mark.gpu
def test_both_stages_train_on_a_gpu(fit):
    gpu = ["--trainer.accelerator=gpu", "--trainer.devices=1", "--trainer.precision=bf16-mixed"]
    start = ["--model.weights", fit(*gpu, root="first") / "checkpoints/last.ckpt", "--data.extra_groups=[]"]
    assert torch.tensor(logged(fit(*gpu, *start, config="finetune.yaml"), "val/sdri")).isfinite().all()


def test_a_second_run_in_a_folder_that_is_in_use_is_refused(fit, corpus, tmp_path):
    where = ["--data.root", corpus, "--trainer.default_root_dir", tmp_path / "run"]
    Meanwhile.command = ["fit", "--config", REPO / "configs/quick.yaml", *TINY, *where]
    root = fit("--trainer.callbacks+=support.Meanwhile", "--trainer.limit_val_batches=0")
    assert "Another run is writing" in Meanwhile.error
    assert not list(root.glob("earlier-*"))


def test_what_would_score_or_train_on_the_wrong_thing_is_refused(trained, fit, corpus, tmp_path):
    for command in ("validate", "test", "predict"):
        assert "untrained" in refusal(
            command, "--config", trained / "config.yaml", "--trainer.default_root_dir", tmp_path
        )
    assert "read only by `predict`" in fit("--data.recordings", corpus, run=refusal)
    shutil.copytree(corpus / "valid", tmp_path / "tiny/train")
    assert "none can be held out" in fit("--data.root", tmp_path / "tiny", run=refusal)


def test_the_baseline_and_the_medians_are_in_metrics_csv(trained):
    assert all(len(logged(trained, name)) == 1 for name in ("val/ilrma/sdri", "val/ilrma/sdr/bass", "val/sdri_median"))


def test_a_resumed_run_logs_each_step_once_and_in_one_wandb_run(fit, wandb):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    options = [f"--config={REPO}/configs/{name}.yaml" for name in ("wandb", "tensorboard")]
    options += ["--trainer.max_epochs=2", "--ckpt_path=last", "--trainer.limit_val_batches=0"]
    fit(*options, '--trainer.callbacks+={"class_path": "support.StopAt", "init_args": {"step": 3}}', run=refusal)
    wandb.finish()
    root = fit(*options)
    wandb.finish()
    assert [row["step"] for row in table(root / "metrics.csv") if row["train/loss"]] == ["0", "1", "2", "3"]
    events = EventAccumulator(str(root / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("train/loss")] == [0, 1, 2, 3]
    assert len({path.name.split("-")[3] for path in root.glob("wandb/offline-run-*")}) == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# café\ndata:\n  root: '1e3'\n", "1e3"),
        ("data:\n  root: 2024-31-12\n", "2024-31-12"),
        (f"data:\n  groups: {'[' * 1000}{']' * 1000}", None),
    ],
    ids=["an accent", "a wrong date", "deep"],
)
def test_a_config_keeps_its_text_or_is_refused(tmp_path, text, expected):
    (tmp_path / "own.yaml").write_text(text, encoding="utf-8")
    command = ["fit", "--config", REPO / "configs/quick.yaml", "--config", tmp_path / "own.yaml", "--print_config"]
    if expected:
        assert f"root: '{expected}'" in cli(*command) or f"root: {expected}\n" in cli(*command)
    else:
        assert "is not YAML" in refusal(*command)


@pytest.mark.parametrize(("seconds_to_save", "steps"), [(0.0, [2, 4, 6, 8]), (1.0, [2, 8])])
def test_last_is_saved_as_often_as_the_time_allows_and_at_the_end(fit, monkeypatch, seconds_to_save, steps):
    """Only saving moves this clock."""
    saved, save = [], checkpointing.SafeCheckpointIO.save_checkpoint

    def noted(self, checkpoint, *args, **kwargs):
        saved.append(checkpoint["global_step"])
        save(self, checkpoint, *args, **kwargs)

    monkeypatch.setattr(checkpointing.SafeCheckpointIO, "save_checkpoint", noted)
    monkeypatch.setattr(checkpointing, "time", SimpleNamespace(monotonic=lambda: seconds_to_save * len(saved)))
    fit("--trainer.max_epochs=4", "--trainer.limit_val_batches=0")
    assert saved == steps


def test_a_long_epoch_is_saved_on_its_way(fit, monkeypatch):
    monkeypatch.setattr(checkpointing, "LONG_EPOCH_SECONDS", 0)
    monkeypatch.setattr(checkpointing, "STEPS_BETWEEN_LOOKS", 2)
    options = ["--data.batches_per_epoch=5", "--trainer.limit_val_batches=0", "--ckpt_path=last"]
    fit(*options, '--trainer.callbacks+={"class_path": "support.StopAt", "init_args": {"step": 3}}', run=refusal)
    resumed, whole = fit(*options), fit(*options, root="whole")
    assert logged(resumed, "train/loss") == logged(whole, "train/loss")
    assert logged(next(resumed.glob("earlier-*/metrics.csv")).parent, "train/loss") == logged(whole, "train/loss")[2:3]
