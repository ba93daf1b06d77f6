"""Checks a GPU machine, with no data.

    python scripts/check_gpu.py [--device cpu]

It runs the tests marked gpu, trains each recipe for a few steps in both precisions, compares `separate` and `debleed`
with the CPU's results, and times the separator beside torchiva. With two devices it also runs DDP, a resume and
`predict`. Each check is tried even if another has failed. On a CPU, everything is small and in 32 bits.
"""

import argparse
import contextlib
import csv
import io
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
from benchmark_speed import build

from lightning_posm import audio, cli
from lightning_posm.bss import STFT
from lightning_posm.data import rooms, simulation
from lightning_posm.data.synthetic import synthesise
from lightning_posm.errors import require
from lightning_posm.evaluation.metrics import snr

REPO = Path(__file__).resolve().parent.parent
NAMES = ("vocals", "bass", "drums", "guitar", "piano", "other")
RATE = 8000
LEAST_AGREEMENT = 25.0  # dB. A CPU may run the networks in bfloat16, and the iterations amplify rounding.
NO_KITS = ["--model.weights=bundled", "--data.scenes.kits=0", "--data.scenes.split_kits=[]"]
RECIPES = {
    "paper": [],
    "pretrain": [],
    "finetune": ["--model.weights=null"],
    "band": ["--data.scenes.kits=0"],
    "full_band": NO_KITS,
    "quality": [*NO_KITS, "--model.instruments=[vocals,bass,drums]"],
}
SMALL = ["--data.batch_size=1", "--data.segment_seconds=3.584", "--data.num_workers=0", "--trainer.limit_val_batches=0"]


def write_inputs(seconds: int) -> None:
    """A corpus, a pair on two microphones, and a session of two close tracks, in the working folder."""
    for seed, split in enumerate(("train", "train", "valid")):
        stems = torch.stack([*synthesise(seed, seconds).values(), *synthesise(seed + 9, seconds).values()])
        audio.write_stems(Path(f"corpus/{split}/Song {seed}"), NAMES, [stems], RATE)
    played = torch.stack([synthesise(7, seconds)[name] for name in ("vocals", "drums")])
    images = rooms.convolve(played, simulation.simulate_room(3, RATE).responses[:2, :2])
    audio.write_stems(Path("takes"), ["one", "two"], [torch.stack([images.sum(0), images.sum(0).flip(0)])], RATE)
    tracks = played + 0.3 * images[:, 0].flip(0) * played.std() / images.std()
    audio.write_stems(Path("session"), ["vocals", "drums"], [audio.resample(tracks, RATE, 2 * RATE)], 2 * RATE)


def run(*arguments: str) -> None:
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
        status = cli.main(list(arguments))
    require(status == 0, printed.getvalue()[-2000:])


def run_python(*arguments: str, folder: Path | None = None) -> str:
    result = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=240)
    require(result.returncode == 0, (result.stdout + result.stderr)[-2000:])
    return result.stdout.strip().rpartition("\n")[2]


def training(recipe: str, device: str, root: str) -> list[str]:
    n_steps = 2 if device == "cpu" else 12
    arguments = ["fit", f"--config={REPO}/configs/{recipe}.yaml", *RECIPES[recipe], "--data.root=corpus"]
    arguments += ["--data.cache_dir=cache", "--data.simulated_rooms=2", f"--data.batches_per_epoch={n_steps}"]
    arguments += [f"--trainer.accelerator={device}", f"--trainer.default_root_dir={root}", "--trainer.max_epochs=1"]
    arguments += ["--trainer.log_every_n_steps=1", "--trainer.check_val_every_n_epoch=1"]
    arguments += ["--trainer.limit_val_batches=1", "--trainer.enable_progress_bar=false"]
    if device == "cpu":
        arguments += SMALL + ["--model.network.n_units=4"] * (recipe == "paper")
    return arguments


def train(recipe: str, precision: str, device: str) -> str:
    root = f"runs/{recipe}-{precision}"
    options = ["--trainer.devices=1", f"--trainer.precision={precision}", "--trainer.enable_checkpointing=false"]
    run(*training(recipe, device, root), *options)
    with Path(root, "metrics.csv").open() as file:
        steps = [row for row in csv.DictReader(file) if row["train/data_wait"]]
    steps = [row for row in steps[1:] if float(row["train/examples_per_second"])] or steps[:1]  # the first warms up
    speed, wait = (
        median(float(row[f"train/{name}"]) for row in steps) for name in ("examples_per_second", "data_wait")
    )
    return f"{speed:.1f} examples a second, train/data_wait {wait:.0%}"


def agreement(device: str, *command: str) -> str:
    results = []
    for number, each in enumerate(("cpu", device)):
        run(*command, f"--device={each}", f"--out={(out := Path(f'{command[0]}-{number}'))}")
        results.append(torch.cat([audio.AudioFile(path).read() for path in sorted(out.rglob("*.wav"))]))
    least = float(snr(results[1], results[0]).min())
    require(least > LEAST_AGREEMENT, f"The results differ from the CPU's by -{least:.0f} dB.")
    return f"the difference from the CPU's results is at least {least:.0f} dB down"


@torch.no_grad()
def speed(device: str) -> str:
    """Of ILRMA on the same spectrogram. The first of two runs warms up."""
    x = STFT()(audio.AudioFile(Path("takes/one.wav")).read())[None].contiguous().to(device)
    seconds = {}
    for method in ("ours", "torchiva"):
        separate = build(method, 2)
        for _ in range(2):
            start = time.perf_counter()
            separate(x).cpu()
            seconds[method] = time.perf_counter() - start
    return f"{seconds['ours']:.2f} s, which is {seconds['torchiva'] / seconds['ours']:.1f} times as fast as torchiva"


def two_devices(device: str) -> str:
    fit = ["-m", "lightning_posm", *training("pretrain", device, "runs/two"), "--ckpt_path=last"]
    fit += ["--trainer.devices=2", "--trainer.strategy=ddp"]
    run_python(*fit)
    run_python(*fit, "--trainer.max_epochs=2")
    predict = ["predict", "--config=runs/two/config.yaml", "--ckpt_path=last", "--data.recordings=takes"]
    run_python("-m", "lightning_posm", *predict, "--data.groups=[[vocals,drums]]")
    require(len(list(Path("runs/two/predictions").glob("*/*.wav"))) == 4, "predict has left stems out.")
    return "trained, resumed and predicted"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--devices", type=int, help="how many to use (default: all GPUs, or one CPU process)")
    options = parser.parse_args()
    device, is_gpu = options.device, options.device == "cuda"
    if is_gpu and not torch.cuda.is_available():
        parser.error("torch finds no GPU. Install its CUDA build, or give --device cpu")
    print(f"{torch.cuda.get_device_name() if is_gpu else 'CPU'}, torch {torch.__version__}")

    checks: dict[str, Callable[[], str]] = {}
    if is_gpu:
        checks["tests"] = partial(run_python, "-m", "pytest", "-q", "-m", "gpu", folder=REPO)
    checks["separate"] = partial(agreement, device, "separate", "takes/one.wav", "--sources=vocals,drums")
    checks["debleed"] = partial(agreement, device, "debleed", "session")
    checks["ILRMA"] = partial(speed, device)
    for precision in ("32", "bf16-mixed") if is_gpu else ("32",):
        checks |= {f"{recipe}.yaml in {precision}": partial(train, recipe, precision, device) for recipe in RECIPES}
    if (options.devices or (torch.cuda.device_count() if is_gpu else 1)) > 1:
        checks["two devices"] = partial(two_devices, device)

    n_failed = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs(30 if is_gpu else 4)
        for name, check in checks.items():
            try:
                print(f"{name}: {check()}", flush=True)
            except Exception:
                print(f"{name}: FAILED\n{traceback.format_exc()}", flush=True)
                n_failed += 1
    print(f"{len(checks) - n_failed} of {len(checks)} checks passed.")
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
