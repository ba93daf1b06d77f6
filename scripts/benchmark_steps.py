"""What a training step would cost the CPU beside a GPU: the time to make a batch, and the operations that it sends.

    python scripts/benchmark_steps.py KITS [RECIPE ...] [--tracks 87] [--data.batch_size=16 ...]

No GPU is needed. The corpus is generated, and by default has the size of MUSDB18's training split. It is held as an
H100 would hold it, which takes 3 GB of memory at 8 kHz and 16 GB at 44.1 kHz. With 24 GB or less, give full_band and
quality `--tracks 50`. Each batch is timed while its tensor operations only return the results that they had before.
Each that isn't a view then counts as a launch of 6 µs.
"""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from benchmark_corpus import write_corpus
from lightning import Callback, Trainer
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_posm import cli
from lightning_posm.data.training_batches import Mixer
from lightning_posm.native import loading

CONFIGS = Path(__file__).parent.parent / "configs"
THREE = "[vocals,bass,drums,other,rest]"
RECIPES = {
    "paper": [],
    "pretrain": [],
    "finetune": ["--model.weights=null"],
    "band": [f"--model.sources={THREE}"],
    "full_band": [f"--model.sources={THREE}", "--model.weights=bundled"],
    "quality": ["--model.instruments=[vocals,bass,drums,other]", "--model.weights=bundled"],
}
LAUNCH_MILLISECONDS = 0.006
N_TIMINGS = 4
N_BATCHES = 18  # Every kind of scene has had its turn by then.


class Operations(TorchDispatchMode):
    """Counts the operations that reach a device, views included."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return function(*args, **(kwargs or {}))


class Replay(TorchDispatchMode):
    """Keeps the result of each operation. Once they are `coming`, it returns those in turn and makes only views."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[Any] = []
        self.coming: Iterator[Any] | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled here, and torch's guard against that would take longer than the operations do."""
        return False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.is_view:
            return function(*args, **(kwargs or {}))
        if self.coming:
            return next(self.coming)
        self.results.append(function(*args, **(kwargs or {})))
        return self.results[-1]


def cost_of(mixer: Mixer, number: int) -> tuple[float, int, int]:
    """A batch's milliseconds of CPU time, its launches and its mixtures."""
    mixer(mixer.batches[number])  # which fills the caches
    with Replay() as replay:
        mixer(mixer.batches[number])
        seconds = []
        for _ in range(N_TIMINGS):  # The first brings the code back into the processor's cache, where a GPU leaves it.
            replay.coming, start = iter(replay.results), time.perf_counter()
            examples = mixer(mixer.batches[number])["examples"]
            seconds.append(time.perf_counter() - start)
    milliseconds = 1000 * median(seconds[1:]) + LAUNCH_MILLISECONDS * len(replay.results)
    n_mixtures = sum(len(each["images"] if isinstance(each, dict) else each) for each in examples)
    return milliseconds, len(replay.results), n_mixtures


class Measure(Callback):
    """Prints the recipe's row of the table when its training ends."""

    def __init__(self, recipe: str, n_steps: int) -> None:
        self.recipe, self.n_steps, self.counts = recipe, n_steps, list[int]()

    def on_train_batch_start(self, *_: Any) -> None:
        self.operations = Operations().__enter__()

    def on_train_batch_end(self, *_: Any) -> None:
        self.operations.__exit__(None, None, None)
        self.counts.append(self.operations.count)

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        batches = trainer.datamodule.batches  # type: ignore[attr-defined]
        batches.is_resident, batches.fresh_every = True, 1
        mixer = Mixer(batches, torch.device("cpu"))
        costs = [cost_of(mixer, number) for number in range(N_BATCHES)]
        milliseconds, n_operations, n_mixtures = map(fmean, zip(*costs, strict=True))
        step = f"{fmean(self.counts[1:]):,.0f}" if self.n_steps > 1 else ""  # The first step sets the optimiser up.
        cells = [
            batches.batch_size,
            f"{milliseconds:.1f}",
            f"{milliseconds / n_mixtures:.3f}",
            round(n_operations),
            step,
        ]
        Path("row").write_text(f"| {self.recipe} | {' | '.join(map(str, cells))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kits", type=Path, help="a folder of drum kits")
    parser.add_argument("recipes", nargs="*", default=list(RECIPES))
    parser.add_argument("--tracks", type=int, default=87)
    options, changes = parser.parse_known_args()
    kits, loading.load = options.kits.resolve(), lambda: None  # type: ignore[assignment]  # A GPU has no C kernel.
    print("| Recipe | `batch_size` | CPU ms for a batch | For a mixture | Launches to mix | Operations in a step |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_corpus(Path("corpus"), options.tracks)
        for recipe in options.recipes:
            n_steps = {"band": 18, "full_band": 1, "quality": 1}.get(recipe, 3)
            callback = {"class_path": "__main__.Measure", "init_args": {"recipe": recipe, "n_steps": n_steps}}
            arguments = [
                "fit",
                f"--config={CONFIGS / recipe}.yaml",
                *RECIPES[recipe],
                f"--trainer.callbacks+={callback}",
            ]
            arguments += [
                "--data.root=corpus",
                f"--data.kits+={kits}",
                "--data.cache_dir=cache",
                "--data.simulated_rooms=8",
            ]
            arguments += [
                f"--trainer.max_steps={n_steps}",
                "--trainer.limit_val_batches=0",
                "--trainer.accelerator=cpu",
            ]
            arguments += ["--trainer.enable_checkpointing=false", "--trainer.log_every_n_steps=50"]
            with contextlib.redirect_stdout(io.StringIO()):
                status = cli.main(arguments + changes)
            print(Path("row").read_text() if status == 0 else f"{recipe} failed.", flush=True)


if __name__ == "__main__":
    main()
