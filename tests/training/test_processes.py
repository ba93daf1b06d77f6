"""Runs in real processes: distributed, killed and resumed, and with dashboards."""

import json
import shutil
import signal
import socket
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import yaml
from support import REPO, TINY, cli, logged, noise, spawn

from lightning_posm import audio
from lightning_posm.weights import storage

CONFIGS = REPO / "configs"
SPY = "--trainer.callbacks+=support.Spy"
TWO = [
    "--config",
    CONFIGS / "multi_gpu.yaml",
    "--trainer.accelerator=cpu",
    "--trainer.devices=2",
    "--data.num_workers=1",
]
KILLED = -signal.SIGKILL


def fit_arguments(corpus, root, *more, config="quick.yaml"):
    return [
        "fit",
        "--config",
        CONFIGS / config,
        *TINY,
        SPY,
        "--data.root",
        corpus,
        "--trainer.default_root_dir",
        root,
        *more,
    ]


def ranks(root):
    return [torch.load(path) for path in sorted(root.glob("rank*.pt"))]


def same_weights(first, second):
    return all(torch.equal(value, second["weights"][key]) for key, value in first["weights"].items())


@pytest.mark.parametrize("processes", [[], TWO], ids=["one", "two"])
def test_a_killed_run_resumes_exactly(corpus, tmp_path, processes):
    options = [*processes, "--trainer.max_epochs=3", "--ckpt_path=last", "--data.groups=[[vocals,bass]]"]
    (spawn if processes else cli)(*fit_arguments(corpus, tmp_path / "whole", *options))
    broken = fit_arguments(corpus, tmp_path / "broken", *options)
    if processes:
        spawn(*broken, status=128 + signal.SIGTERM, END_AT="3")
    else:
        spawn(*broken, status=KILLED, KILL_AT="3")
        spawn(*broken, status=KILLED, KILL_SAVING="4")
    assert storage.read_checkpoint(tmp_path / "broken/checkpoints/last.ckpt")["global_step"] == 2
    (spawn if processes else cli)(*broken)

    whole, resumed = ranks(tmp_path / "whole"), ranks(tmp_path / "broken")
    assert len(whole) == len(resumed) == (2 if processes else 1)
    assert all(same_weights(whole[0], rank) for rank in whole + resumed)
    assert [rank["batches"][2:] for rank in whole] == [rank["batches"] for rank in resumed]
    assert len({batch for rank in whole for batch in rank["batches"]}) == 6 * len(whole)


@pytest.mark.parametrize(("fate", "status"), [("error", 1), ("SIGKILL", KILLED)])
def test_a_rank_that_is_blocked_in_a_c_call_ends_with_the_first(corpus, tmp_path, fate, status):
    """The first gets SIGTERM in the test above. `spawn` returns only when both ranks have closed their output."""
    stuck = json.dumps({"class_path": "support.Stuck", "init_args": {"fate": fate}})
    spawn(
        *fit_arguments(corpus, tmp_path, *TWO, "--data.num_workers=0", f"--trainer.callbacks+={stuck}"), status=status
    )
    assert (tmp_path / "stuck").exists()


def on_two_nodes(arguments_of):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def node(rank):
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={rank}"]
        launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "lightning_posm"]
        options = ["--trainer.num_nodes=2", "--trainer.devices=1", "--trainer.strategy=ddp"]
        return spawn(*arguments_of(rank), *options, "--trainer.limit_val_batches=1", command=launcher)

    with ThreadPoolExecutor() as pool:
        list(pool.map(node, (0, 1)))


def test_two_nodes_that_share_no_disk_fine_tune_and_resume(corpus, tmp_path):
    """With the bundled networks, and DDP's check that no parameter goes unused. Then one machine tests the run."""
    options = ["--model.weights", storage.BUNDLED, "--data.extra_groups=[[bass,drums]]", "--ckpt_path=last"]
    options += ["--data.batches_per_epoch=1"]
    for epochs in (1, 2):
        more = [*options, f"--trainer.max_epochs={epochs}"]
        on_two_nodes(lambda rank, more=more: fit_arguments(corpus, tmp_path / str(rank), *more, config="finetune.yaml"))
    (first,), (second,) = ranks(tmp_path / "0"), ranks(tmp_path / "1")
    assert same_weights(first, second)
    assert len(first["batches"]) == len(second["batches"]) == 1
    assert first["batches"] != second["batches"]
    assert storage.read_checkpoint(tmp_path / "0/checkpoints/last.ckpt")["global_step"] == 2
    spawn("test", "--config", tmp_path / "0/config.yaml", "--ckpt_path=best", "--trainer.limit_test_batches=1")
    assert len(logged(tmp_path / "0", "test/sdri")) == 1


@pytest.mark.parametrize(("groups", "count"), [("[[vocals,bass]]", 1), ("null", 3)])
def test_two_processes_score_an_odd_number_of_mixtures_as_one_does(trained, tmp_path, groups, count):
    (room := tmp_path / "room").mkdir()
    for angle in (1, 2):
        for mic in (1, 2):
            noise(300, seed=10 * angle + mic, dtype=torch.float32).numpy().tofile(room / f"imp00{angle}.{mic}")
    command = ["validate", "--config", trained / "config.yaml", "--ckpt_path", trained / "checkpoints/last.ckpt"]
    command += ["--data.rirs", room, "--data.groups", groups, "--trainer.default_root_dir", tmp_path]
    cli(*command)
    spawn(*command, *TWO, "--trainer.precision=32")
    one, two = logged(tmp_path, "val/sdri")
    assert two == pytest.approx(one, abs=0.02)
    assert logged(tmp_path, "val/scored_references") == [2 * count] * 2


def wandb_records(root):
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = root.glob("wandb/offline-run-*/*.wandb")
    # LevelDB's log format: 32 KiB blocks of fragments, each with a checksum, a length and a type.
    content, position, record = path.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if (left := -position % 32768) and left < 7:
            position += left
            continue
        size, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        record += content[position + 7 : (position := position + 7 + size)]
        if kind in (1, 4):
            yield Record.FromString(record)
            record = b""


def test_dashboards_get_everything_once_under_ddp(corpus, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    dashboards = ["--config", CONFIGS / "wandb.yaml", "--config", CONFIGS / "tensorboard.yaml"]
    spawn(*fit_arguments(corpus, tmp_path, *TWO, *dashboards, "--data.groups=[[vocals,bass]]"))
    pictures = {"spectrograms/vocals-bass", "val/sdri_by_iteration"}
    sounds = {
        f"audio/vocals-bass/{name}" for name in ("mixture", "vocals", "bass", "vocals-reference", "bass-reference")
    }

    records = list(wandb_records(tmp_path))
    rows = [{(item.nested_key or [item.key])[0] for item in record.history.item} for record in records]
    counts = Counter(key for row in rows for key in row)
    once = {"val/sdri", "val/sdr/vocals-bass", "val/sdr/bass", "val/ilrma/sdri", "val/tracks", *pictures, *sounds}
    assert {key: counts[key] for key in once} == dict.fromkeys(once, 1)
    assert counts["train/loss/bass"] == counts["train/grad_norm/bass"] == counts["train/examples_per_second"] == 2
    (artifact,) = [record.artifact for record in records if record.artifact.type == "model"]
    assert "vocals.safetensors" in {entry.path for entry in artifact.manifest.contents}
    (media,) = tmp_path.glob("wandb/offline-run-*/files/media")
    assert len(list(media.rglob("*.png"))) == 2
    assert [audio.AudioFile(path).n_samples for path in media.rglob("*.wav")] == [24000] * 5
    (table,) = media.rglob("*.table.json")
    assert [row[0] for row in json.loads(table.read_text())["data"]] == ["Band 3 - Song"] * 2

    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert (set(events.Tags()["images"]), set(events.Tags()["audio"])) == (pictures, sounds)
    assert [event.value for event in events.Scalars("val/sdri")] == pytest.approx(logged(tmp_path, "val/sdri"))
    assert b"model.optimizer.lr" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_two_wandb_runs_differ_in_their_configs_where_their_settings_do(corpus, tmp_path, wandb):
    configs = []
    for delta in (1e-5, 1e-3):
        options = ["--config", CONFIGS / "wandb.yaml", "--trainer.limit_val_batches=0", f"--model.delta={delta}"]
        cli(*fit_arguments(corpus, root := tmp_path / str(delta), *options))
        wandb.finish()
        updates = [item for record in wandb_records(root) for item in record.config.update]
        configs.append({item.key: json.loads(item.value_json) for item in updates if item.key != "_wandb"})
    assert {key: value for key, value in configs[1].items() if configs[0][key] != value} == {"model.delta": 1e-3}
    assert {"model.optimizer.lr", "model.separation.alpha", "data.batch_size"} <= configs[0].keys()


def test_the_sweeps_command_runs(trained, tmp_path):
    sweep = yaml.safe_load((CONFIGS / "sweep.yaml").read_text())
    config = yaml.safe_load((trained / "config.yaml").read_text())
    config["trainer"]["logger"] = yaml.safe_load((CONFIGS / "wandb.yaml").read_text())["trainer"]["logger+"]
    (shutil.copytree(trained, tmp_path / "runs/quick") / "config.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "configs").symlink_to(CONFIGS)
    choices = [f"--{name}={values['values'][0]}" for name, values in sweep["parameters"].items()]
    spawn(*sweep["command"][2:-1], *choices, "--data.groups=[[vocals,bass]]", cwd=tmp_path)
    config = yaml.safe_load((tmp_path / "runs/sweep/validate-config.yaml").read_text())
    used = config["model"]["init_args"]["separation"]
    assert len(config["trainer"]["logger"]) == 1
    assert (used["alpha"], used["n_bases"], used["nmf_warmup"]) == (0.5, 5, 3)
    assert any(sweep["metric"]["name"] in str(record.history) for record in wandb_records(tmp_path / "runs/sweep"))


def test_the_slurm_script_resumes_and_requeues(tmp_path):
    """With stand-ins for SLURM: srun prints its command, and signals the script as the time limit would."""
    for name, body in {"srun": 'echo "$@"; kill -USR1 $PPID; sleep 1', "scontrol": 'echo scontrol "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "2", "SLURM_NTASKS_PER_NODE": "4", "PATH": f"{tmp_path}:/bin"}
    printed = spawn(
        "--data.batch_size=3", "--config", "configs/paper.yaml", command=["bash", REPO / "scripts/train.slurm"], **job
    )
    started, requeued = printed.splitlines()
    assert started.startswith("--cpus-per-task=6 --kill-on-bad-exit=1 ")
    assert requeued == "scontrol requeue 7"
    config = yaml.safe_load(cli(*started.replace("configs/", f"{CONFIGS}/").split()[3:], "--print_config"))
    assert (config["ckpt_path"], config["trainer"]["num_nodes"], config["trainer"]["strategy"]) == ("last", 2, "ddp")
    assert (config["trainer"]["precision"], config["data"]["batch_size"]) == (
        "bf16-mixed",
        3,
    )  # multi_gpu.yaml's, and the user's
