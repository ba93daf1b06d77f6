"""Write Lhotse's mixed cuts as audio files and a manifest, for `--data.root` and `evaluate --data`.

    python examples/manifest_from_lhotse.py OUT train=cuts_train.jsonl.gz valid=cuts_dev.jsonl.gz

Each cut is a `MixedCut`. A track of it that has a supervision is a talker, and all other tracks are noise.
"""

import csv
import sys
from pathlib import Path

import numpy as np
import soundfile
from lhotse import CutSet

out, rows = Path(sys.argv[1]), []
for split, path in (argument.split("=", 1) for argument in sys.argv[2:]):
    for number, cut in enumerate(CutSet.from_file(path)):
        tracks = cut.load_audio(mixed=False)  # each with its offset and its gain
        talkers = [audio for audio, track in zip(tracks, cut.tracks, strict=True) if track.cut.supervisions]
        signals = {"mixture": np.sum(tracks, 0)} | {f"speech-{n}": audio for n, audio in enumerate(talkers, 1)}
        rows.append({"split": split} | {name: f"{split}/{number}/{name}.wav" for name in signals})
        (out / split / str(number)).mkdir(parents=True)
        for name, audio in signals.items():
            soundfile.write(out / rows[-1][name], audio.T, cut.sampling_rate, "FLOAT")

with (out / "manifest.csv").open("x", encoding="utf-8", newline="") as file:
    writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
