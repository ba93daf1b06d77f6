"""Time, peak memory and SDR improvement beside torchiva, pyroomacoustics and ssspy.

    pip install ".[peers]"
    python scripts/benchmark_speed.py STEMS ROOM

All run ILRMA for 100 iterations with 20 bases on the same spectrograms, in single precision but for ssspy,
which overflows there. With more players than microphones, the peer is FastMNMF2 with 100 iterations and 8 bases.

Each method has a process of its own, so that its memory is its own, and they take turns, so that a noisy
machine slows all alike. torchiva's allocator keeps freed memory, which is its best case.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import torch
from torch import Tensor

from lightning_posm import PoSMIDLMA, Separator
from lightning_posm.bss import STFT
from lightning_posm.cli.memory import keep_freed_memory

ITERATIONS, BASES, RATE = 100, 20, 8000
SOURCES = ("vocals", "drums", "bass", "other")
PEERS = ("torchiva", "pyroomacoustics", "ssspy")


@dataclass(frozen=True)
class Case:
    methods: tuple[str, ...]
    n_sources: int = 2
    repeats: int = 1  # of the 30 s clip
    batch: int = 1
    backward: bool = False
    n_mics: int | None = None  # by default, one for each source
    peer: str = "torchiva"  # whose speed is the unit


CASES = {
    "2-sources": Case(("ours", "pretrained", *PEERS)),
    "3-sources": Case(("ours", *PEERS), n_sources=3),
    "4-sources": Case(("ours", *PEERS), n_sources=4),
    "300-seconds": Case(("ours", "pretrained", "torchiva"), repeats=10),
    "batch-of-8": Case(("ours", "torchiva"), batch=8),
    "backward": Case(("ours", "torchiva"), backward=True),
    "4-players-2-mics": Case(("pretrained", "fastmnmf2"), n_sources=4, n_mics=2, peer="fastmnmf2"),
    "4-players-3-mics": Case(("pretrained", "fastmnmf2"), n_sources=4, n_mics=3, peer="fastmnmf2"),
}


def build(method: str, n_sources: int) -> Callable[[Tensor], Tensor]:
    """A function of (batch, mics, bins, frames), or of waveforms for "pretrained"."""
    if method == "pretrained":
        separator = Separator.pretrained(SOURCES[:n_sources])
        return lambda waveform: separator(waveform, RATE)
    if method == "torchiva":
        # torchiva imports torchaudio for other methods, and that fails beside a torch of another build.
        stand_ins = {name: Mock() for name in ("torchaudio", "torchaudio.transforms") if name not in sys.modules}
        sys.modules.update(stand_ins)
        import torchiva

        for name in stand_ins:  # Other packages would take them for the real one.
            del sys.modules[name]

        keep_freed_memory()
        return torchiva.T_ISS(ITERATIONS, model=torchiva.models.NMFModel(BASES))
    if method == "pyroomacoustics":
        from pyroomacoustics.bss import ilrma

        return lambda x: torch.from_numpy(ilrma(x[0].numpy().T, n_iter=ITERATIONS, n_components=BASES).T)[None]
    if method == "fastmnmf2":
        from pyroomacoustics.bss import fastmnmf2

        return lambda x: torch.from_numpy(fastmnmf2(x[0].numpy().T, n_sources, ITERATIONS, n_components=8).T)[None]
    if method == "ssspy":
        from ssspy.bss.ilrma import GaussILRMA

        peer = GaussILRMA(BASES, record_loss=False, rng=np.random.default_rng(0))
        return lambda x: torch.from_numpy(peer(x[0].to(torch.complex128).numpy(), ITERATIONS))[None]
    return PoSMIDLMA([None] * n_sources)


def run_once(method: str, case: Case, clip: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Seconds, the process's peak memory in MB, and the stems of the first 30 s."""
    torch.manual_seed(0)
    np.random.seed(0)
    waveform, stft = torch.from_numpy(clip).repeat(case.batch, 1, case.repeats), STFT()
    separate = build(method, case.n_sources)
    x = waveform if method == "pretrained" else stft(waveform).contiguous().requires_grad_(case.backward)
    start = time.perf_counter()
    with torch.set_grad_enabled(case.backward):
        y = separate(x)
        if case.backward:
            y.abs().mean().backward()
    seconds = time.perf_counter() - start
    stems = y if method == "pretrained" else stft.inverse(y.detach())
    return seconds, peak_megabytes(), stems[0, :, : clip.shape[-1]].numpy()


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where getrusage would include the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def matrix_product_rate() -> float:
    """The machine's FLOP/s on a large float32 product."""
    matrix, times = torch.rand(2048, 2048), []
    for _ in range(5):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * 2048**3 / min(times)


def operations(case: Case, images: Tensor) -> float:
    """FLOP in our matrix products: an iteration has six for the NMF, one for |y|^2 and one for U."""
    n_points = case.batch * case.repeats * STFT()(images[:, 0]).numel()
    return 2 * ITERATIONS * n_points * (6 * BASES + 2 * case.n_sources**2) * (3 if case.backward else 1)


def measure(name: str, images: Tensor, rounds: int, rate: float, skip: list[str]) -> None:
    from lightning_posm.evaluation import metrics

    case = CASES[name]
    runs: dict[str, list[tuple[float, float, np.ndarray]]] = {m: [] for m in case.methods if m not in skip}
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        workers = {method: stack.enter_context(ProcessPoolExecutor(1, context)) for method in runs}
        for turn in range(rounds):
            for method, worker in workers.items():
                if turn == 0 or method not in PEERS[1:]:  # those two are far behind, and slow to repeat
                    try:
                        runs[method].append(worker.submit(run_once, method, case, images.sum(0).numpy()).result())
                    except np.linalg.LinAlgError as error:
                        print(f"| {name} | {method} | failed: {error} |")
    best = {method: min(run[0] for run in results) for method, results in runs.items() if results}
    for method, seconds in best.items():
        stems, references = torch.from_numpy(runs[method][0][2]), images[:, 0]
        ordered = stems if method == "pretrained" else metrics.best_order(stems, references)
        gain = float(metrics.score(ordered, references).sdri.mean()) if stems.isfinite().all() else float("nan")
        share = f"{operations(case, images) / seconds / rate:.0%}" if method == "ours" else ""
        cells = f"{seconds:.2f}", f"{runs[method][0][0]:.2f}", f"{best[case.peer] / seconds:.2f}"
        print(
            f"| {name} | {method} | {' | '.join(cells)} | {runs[method][-1][1]:.0f} | {gain:.1f} | {share} |",
            flush=True,
        )


def main() -> None:
    from lightning_posm.evaluation.experiment import load_mixtures

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--skip", nargs="+", choices=PEERS[1:], default=[])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rate = matrix_product_rate()
    print(
        f"{torch.get_num_threads()} threads, torch {torch.__version__}, {rate / 1e9:.0f} GFLOP/s in a large product\n"
    )
    print("| Case | Method | Best s | First s | Speed / the peer's | Peak MB | SDRi dB | Share of GFLOP/s |")
    print("|---|---|---|---|---|---|---|---|")
    for name in options.cases:
        sources = SOURCES[: CASES[name].n_sources]
        images = load_mixtures(options.stems, options.room, "test", sources, [sources])[0]["images"]
        images = images[:, : CASES[name].n_mics]
        measure(name, images, options.rounds, rate, options.skip)


if __name__ == "__main__":
    main()
