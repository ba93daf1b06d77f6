"""The time and peak memory of whole commands on long 48 kHz recordings. Needs Linux or macOS.

    python scripts/benchmark_long.py STEMS [--beside CHECKOUT]

The players are the validation clips' real stems, in a simulated room, and the talkers are in `speech` beside STEMS.
With --beside, each command is also run by another checkout of this project, in turns with this one.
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

RATE, LOOP_SECONDS = 48000, 20
EIGHT_PLAYERS = "vocals,bass,drums,other,vocals-2,bass-2,drums-2,other-2"
FOUR_TALKERS = "speech,speech-2,speech-3,speech-4"  # who take turns, and whom `separate` has to find and count
HERE = Path(__file__).resolve().parent.parent


class Case(NamedTuple):
    command: str
    names: str
    minutes: float
    options: tuple[str, ...] = ()
    n_mics: int = 2  # of the array, for `separate`


CASES = {
    "pair-short": Case("separate", "vocals,drums", 1 / 3),
    "pair": Case("separate", "vocals,drums", 5),
    "pair-long": Case("separate", "vocals,drums", 60),
    "band": Case("separate", "vocals,bass,drums,other", 5),
    "band-long": Case("separate", "vocals,bass,drums,other", 60),
    "meeting-long": Case("separate", FOUR_TALKERS, 60, ("--labels",)),
    "debleed": Case("debleed", EIGHT_PLAYERS, 5),
    "debleed-long": Case("debleed", EIGHT_PLAYERS, 60),
    "images": Case("separate", EIGHT_PLAYERS, 40 / 60, ("--images",), 7),
}


def run(arguments: list[str], checkout: Path) -> tuple[float, float]:
    """Seconds, and peak memory in MB. That includes this process's peak, so this one imports no torch."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=checkout, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def write_recording(path: Path, case: Case, stems: Path) -> None:
    """A loop of the players: on an array, or for `debleed` with a microphone close to each."""
    import numpy as np
    import torch

    from lightning_posm import audio
    from lightning_posm.data import rooms, simulation

    names = case.names.split(",")
    clips = sorted((stems / "valid").iterdir())
    paths = [clips[name.endswith("-2")] / f"{name.removesuffix('-2')}.flac" for name in names]
    is_talk, n_samples = case.names == FOUR_TALKERS, LOOP_SECONDS * RATE
    files = map(audio.AudioFile, sorted(stems.parent.glob("speech/valid/*/*"))[:4] if is_talk else paths)
    signals = [audio.resample(each.read()[0], each.sample_rate, RATE) for each in files]
    if is_talk:
        played = torch.block_diag(*(each[: n_samples // len(names)] / each.std() for each in signals))
    else:
        played = torch.stack([each[:n_samples] for each in signals])
    if case.command == "debleed":
        places = [np.array([1 + 1.4 * (n % 4), 1.5 + 2 * (n // 4), 1.2]) for n in range(len(names))]
        responses = simulation.simulate(
            (6.5, 5, 2.8), 0.4, [(place - (0, 0.3, 0), 90.0) for place in places], places, RATE
        )
    else:
        centre = np.array([3.2, 1.3, 1.3])
        places = [centre + 2 * simulation.towards(angle) for angle in np.linspace(30, 150, len(names))]
        line = [(centre + 0.08 * n * simulation.towards(0), None) for n in range(case.n_mics)]
        responses = simulation.simulate((6.5, 5, 2.8), 0.4, line, places, RATE)
    mixture, n_loops = rooms.convolve(played, responses).sum(0), round(case.minutes * 60 / LOOP_SECONDS)
    audio.write_stems(path.parent, [path.stem], [0.5 * mixture[None] / mixture.abs().max()] * n_loops, RATE)


def measure(case: Case, stems: Path, checkouts: list[Path], rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "take.wav"
        writer = multiprocessing.Process(target=write_recording, args=(path, case, stems))
        writer.start()
        writer.join()
        names = ["--tracks" if case.command == "debleed" else "--sources", case.names]
        names = [] if case.names == FOUR_TALKERS else names
        arguments = ["-m", "lightning_posm", case.command, str(path), *names, *case.options]
        arguments += ["--out", f"{folder}/out", "--overwrite"]
        turns = [[run(arguments, checkout) for checkout in checkouts] for _ in range(rounds)]
    for checkout, runs in zip(checkouts, zip(*turns, strict=True), strict=True):
        seconds, megabytes = min(run[0] for run in runs), max(run[1] for run in runs)
        figures = f"{case.minutes:.2g} | {seconds:.1f} | {60 * case.minutes / seconds:.1f} | {megabytes:.0f}"
        print(f"| {case.command} {case.names} | {'this' if checkout == HERE else 'other'} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stems", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Command | Checkout | Minutes | Seconds | Times real time | Peak MB |\n" + "|---" * 6 + "|")
    for name in options.cases:
        checkouts = [HERE, options.beside] if options.beside else [HERE]
        measure(CASES[name], options.stems, checkouts, options.rounds if CASES[name].minutes < 10 else 1)
    starts = {"--help": ["-m", "lightning_posm", "--help"], "import torch": ["-c", "import torch"]}
    for label, arguments in starts.items():
        print(f"\n{label}: {min(run(arguments, HERE)[0] for _ in range(options.rounds)):.2f} s")


if __name__ == "__main__":
    main()
