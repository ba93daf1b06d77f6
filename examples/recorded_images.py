"""Train and score on real multichannel recordings, with no simulated room.

    python examples/recorded_images.py TAKES OUT

TAKES has train/, valid/ and test/, with a folder for each recording. That holds vocals.wav and drums.wav, each with a
channel for every microphone. Their sum is the mixture, unless there is a mixture.wav that holds noise too.
"""

import sys
from pathlib import Path

from lightning_posm.cli import main

takes, out = map(Path, sys.argv[1:3])
config = Path(__file__).parent.parent / "configs/quick.yaml"
train = ["fit", "--config", config, "--model.sources=[vocals,drums]", "--data.root", takes, "--data.images=true"]
score = [
    "evaluate",
    "--data",
    takes,
    "--images",
    "--model",
    out / "run/checkpoints/best.ckpt",
    "--methods=default,blind",
]

for command in ([*train, "--trainer.default_root_dir", out / "run", *sys.argv[3:]], [*score, "--out", out / "results"]):
    if status := main([str(argument) for argument in command]):
        sys.exit(status)
