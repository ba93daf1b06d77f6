"""Compare two of our methods with pyroomacoustics' FastMNMF2, read from a folder of its estimates.

    python examples/compare_methods.py TAKES OUT

TAKES/test has a folder for each recording, with a multichannel file for each source.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from pyroomacoustics.bss import fastmnmf2

from lightning_posm.audio import AudioFile, list_audio, write_stems
from lightning_posm.bss import STFT
from lightning_posm.cli import main

takes, out = map(Path, sys.argv[1:3])
n_iterations = int(sys.argv[3]) if sys.argv[3:] else 100
stft = STFT(2048, 512, "hann")

for folder in sorted((takes / "test").iterdir()):
    files = [AudioFile(path) for path in list_audio(folder)]
    mixture = torch.stack([file.read() for file in files]).sum(0)
    np.random.seed(0)
    spectra = fastmnmf2(stft(mixture.double()).numpy().T, len(files), n_iterations)
    stems = stft.inverse(torch.from_numpy(spectra.T), mixture.shape[-1])
    names = [f"estimate{n + 1}" for n in range(len(files))]  # which are no sources' names, so they get their best order
    write_stems(out / "fastmnmf2" / folder.name, names, [stems], files[0].sample_rate)

options = ["--methods=default,default-idlma", f"--estimates=pyroomacoustics={out / 'fastmnmf2'}"]
sys.exit(main(["evaluate", f"--data={takes}", "--images", *options, f"--out={out / 'results'}"]))
