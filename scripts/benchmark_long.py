"""Start-up, and the time and memory of `separate` on long 48 kHz stereo recordings. Needs Linux or macOS.

python scripts/benchmark_long.py [MINUTES ...]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATE = 48000
COMMAND = [sys.executable, "-m", "lightning_posm"]


def run(*command: str | Path) -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def write_recording(path: Path, minutes: float) -> None:
    import torch

    from lightning_posm import audio
    from lightning_posm.data import rooms, synthetic

    stems = synthetic.synthesise(0, 30)
    played = audio.resample(torch.stack([stems["vocals"], stems["drums"]]), synthetic.SAMPLE_RATE, RATE)
    mixture = rooms.convolve(played, rooms.simulate_room(0, RATE, 2).responses).sum(0)
    with audio.wav_writer(path, RATE, 2, int(minutes * 60 * RATE)) as append:
        for _ in range(round(2 * minutes)):
            append(mixture)


def separation_seconds(path: Path) -> float:
    """Of `Separator` alone, in a process that has already run it."""
    from lightning_posm import Separator, audio

    separator, waveform = Separator.pretrained(["vocals", "drums"]), audio.AudioFile(path).read()
    separator(waveform, RATE)
    start = time.perf_counter()
    separator(waveform, RATE)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "take.wav"
        separate = [*COMMAND, "separate", str(path), "--sources", "vocals,drums", "--out", folder, "--overwrite"]
        print("| Minutes | Seconds | Times real time | Peak MB |\n|---|---|---|---|")
        for minutes in map(float, sys.argv[1:] or ["5", "50"]):
            write_recording(path, minutes)
            seconds, megabytes = run(*separate)
            print(f"| {minutes:g} | {seconds:.1f} | {60 * minutes / seconds:.0f} | {megabytes:.0f} |", flush=True)

        write_recording(path, 0.5)
        commands = [*COMMAND, "--help"], [sys.executable, "-c", "import torch"], separate
        rounds = [[run(*command)[0] for command in commands] + [separation_seconds(path)] for _ in range(3)]
        helping, importing, whole, alone = map(min, zip(*rounds, strict=True))
        print(f"\n--help: {helping:.2f} s. On 30 s, separate takes {whole:.2f} s: {importing:.2f} s to import torch,")
        print(f"{alone:.2f} s to separate, and {whole - importing - alone:.2f} s more.")


if __name__ == "__main__":
    main()
