"""The time and peak memory of whole commands on long 48 kHz recordings. Needs Linux or macOS.

    python scripts/benchmark_long.py [--beside CHECKOUT]

With --beside, the pairs are also separated by another checkout of this project, in turns with this one.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

RATE, LOOP_SECONDS = 48000, 30
HERE = Path(__file__).resolve().parent.parent


class Case(NamedTuple):
    command: str
    names: str
    minutes: float


CASES = {
    "pair-short": Case("separate", "vocals,drums", 0.5),
    "pair": Case("separate", "vocals,drums", 5),
    "pair-long": Case("separate", "vocals,drums", 50),
    "band": Case("separate", "vocals,bass,drums,guitar", 5),
    "debleed": Case("debleed", "vocals,bass,drums,guitar,vocals-2,bass-2,drums-2,piano", 5),
}


def run(arguments: list[str], checkout: Path) -> tuple[float, float]:
    """Seconds, and peak memory in MB. That includes this process's peak, so this one imports no torch."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=checkout, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def write_recording(path: Path, case: Case) -> None:
    """A loop of synthesised players: on a stereo pair, or for `debleed` with a microphone close to each."""
    import numpy as np
    import torch

    from lightning_posm import audio
    from lightning_posm.data import rooms, simulation, synthetic

    names = case.names.split(",")
    parts = [name.removesuffix("-2").replace("guitar", "vocals").replace("piano", "vocals") for name in names]
    played = torch.stack(
        [synthetic.synthesise(parts[:n].count(part), LOOP_SECONDS)[part] for n, part in enumerate(parts)]
    )
    if case.command == "debleed":
        places = [np.array([1 + 1.4 * (n % 4), 1.5 + 2 * (n // 4), 1.2]) for n in range(len(names))]
        responses = simulation.simulate(
            (6.5, 5, 2.8), 0.4, [(place - (0, 0.3, 0), 90.0) for place in places], places, RATE
        )
    else:
        responses = simulation.simulate_room(0, RATE, len(names)).responses[:, :2]
    mixture = rooms.convolve(audio.resample(played, synthetic.SAMPLE_RATE, RATE), responses).sum(0)
    with audio.wav_writer(path, RATE, len(mixture), int(case.minutes * 60 * RATE)) as append:
        for _ in range(round(case.minutes * 60 / LOOP_SECONDS)):
            append(0.5 * mixture / mixture.abs().max())


def measure(case: Case, checkouts: list[Path], rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "take.wav"
        writer = multiprocessing.Process(target=write_recording, args=(path, case))
        writer.start()
        writer.join()
        names = ["--tracks" if case.command == "debleed" else "--sources", case.names]
        arguments = ["-m", "lightning_posm", case.command, str(path), *names, "--out", folder, "--overwrite"]
        turns = [[run(arguments, checkout) for checkout in checkouts] for _ in range(rounds)]
    for checkout, runs in zip(checkouts, zip(*turns, strict=True), strict=True):
        seconds, megabytes = min(run[0] for run in runs), max(run[1] for run in runs)
        figures = f"{case.minutes:g} | {seconds:.1f} | {60 * case.minutes / seconds:.1f} | {megabytes:.0f}"
        print(f"| {case.command} {case.names} | {'this' if checkout == HERE else 'other'} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Command | Checkout | Minutes | Seconds | Times real time | Peak MB |\n" + "|---" * 6 + "|")
    for name in options.cases:
        checkouts = [HERE, options.beside] if options.beside and name.startswith("pair") else [HERE]
        measure(CASES[name], checkouts, options.rounds if CASES[name].minutes < 10 else 1)
    starts = {"--help": ["-m", "lightning_posm", "--help"], "import torch": ["-c", "import torch"]}
    for label, arguments in starts.items():
        print(f"\n{label}: {min(run(arguments, HERE)[0] for _ in range(options.rounds)):.2f} s")


if __name__ == "__main__":
    main()
