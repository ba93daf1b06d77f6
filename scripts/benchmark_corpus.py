"""Loading a generated corpus the size of MUSDB18: start-up, memory, and how long `paper.yaml` waits for data.

    python scripts/benchmark_corpus.py [TRACKS ...]

Tracks last four minutes and have four stems. 150 of them need 7 GB of temporary space. Needs Linux.
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean

import numpy as np
import soundfile

from lightning_posm.data.datamodule import StemDataModule

CONFIG = Path(__file__).parent.parent / "configs" / "paper.yaml"
RATE, SECONDS, STEPS = 8000, 240, 12


def write_corpus(root: Path, n_tracks: int) -> None:
    rng = np.random.default_rng(0)
    for index in range(n_tracks):
        (folder := root / ("train" if index else "valid") / f"Artist {index} - Song").mkdir(parents=True, exist_ok=True)
        for source in ("vocals", "bass", "drums", "other"):
            if not (path := folder / f"{source}.wav").exists():
                soundfile.write(path, rng.integers(-3000, 3000, RATE * SECONDS, np.int16), RATE)


def setup_seconds(root: Path) -> float:
    start = time.perf_counter()
    StemDataModule(root / "corpus", cache_dir=root / "cache").setup("fit")
    return time.perf_counter() - start


def megabytes(pid: int, *fields: str) -> float:
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.split(":")[0] in fields) / 1e3


def train(root: Path) -> tuple[float, float, float]:
    """The trainer's peak MB, the most that a worker held privately, and the share of time spent waiting."""
    command = [sys.executable, "-m", "lightning_posm", "fit", f"--config={CONFIG}", f"--trainer.max_steps={STEPS}"]
    command += [
        f"--data.root={root}/corpus",
        f"--data.cache_dir={root}/cache",
        f"--trainer.default_root_dir={root}/run",
    ]
    command += ["--trainer.log_every_n_steps=1", "--trainer.enable_checkpointing=false"]
    trainer = worker = 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            time.sleep(0.5)
            try:
                trainer = max(trainer, megabytes(process.pid, "Rss"))
                for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
                    worker = max(worker, megabytes(int(child), "Private_Dirty", "Private_Clean"))
            except OSError:  # it has just ended
                continue
    if process.returncode:
        raise SystemExit("The training failed.")
    with (root / "run/metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["train/data_wait"]][1:]  # the first starts the workers
    durations = [1 / float(row["train/examples_per_second"]) for row in rows]
    return trainer, worker, fmean([float(row["train/data_wait"]) for row in rows], durations)


def main() -> None:
    print("| Tracks | Setup s | Setup again s | Trainer MB | Worker MB | Waiting |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for n_tracks in sorted(map(int, sys.argv[1:] or ["15", "150"])):
            write_corpus(Path(folder) / "corpus", n_tracks)
            first, second = setup_seconds(Path(folder)), setup_seconds(Path(folder))
            trainer, worker, waiting = train(Path(folder))
            print(
                f"| {n_tracks} | {first:.1f} | {second:.2f} | {trainer:.0f} | {worker:.0f} | {waiting:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
