"""Draws the README's picture: a rendered trio on two microphones in a simulated room, and its stems.

    python scripts/draw_stems.py docs/figures/stems.jpg

See render_midi.py for what the rendering needs.
"""

import argparse
from pathlib import Path

import numpy as np
import render_midi
import torch
from corpus.arrangements import Song
from matplotlib.figure import Figure
from timbral_gap import FIRST_SEED, SOUNDFONTS

from lightning_posm import Separator, audio, files
from lightning_posm.bss import STFT
from lightning_posm.data import rooms, simulation

NAMES, RATE, SECONDS, SHOWN = ("bass", "drums", "piano"), 8000, 24, 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    out = parser.parse_args().out
    song, synths = (
        Song.draw(np.random.default_rng(FIRST_SEED), SECONDS),
        render_midi.load_synths(SOUNDFONTS),
    )
    played = torch.stack([render_midi.render(song, render_midi.BAND[name][0], synths, SECONDS) for name in NAMES])
    room = simulation.simulate_room(simulation.VALIDATION_SEEDS[0], RATE, len(NAMES))
    mixture = rooms.convolve(audio.resample(played, render_midi.RATE, RATE), room.responses[:, :2]).sum(0)
    signals = torch.cat([mixture[:1], Separator.pretrained(NAMES)(mixture, RATE)])[:, : SHOWN * RATE]
    levels = 20 * STFT(512, 64, "hann")(signals).abs().log10()

    figure = Figure(figsize=(10, 2.4), layout="constrained")
    panels = figure.subplots(1, len(signals), sharey=True)
    for axes, title, level in zip(panels, ("one of two microphones", *NAMES), levels - levels.max(), strict=True):
        axes.imshow(level, "magma", aspect="auto", vmin=-65, vmax=0, origin="lower", extent=(0, SHOWN, 0, RATE / 2))
        axes.set_yscale("function", functions=(lambda hz: abs(hz) ** 0.5, lambda root: root**2))
        axes.set(title=title, xlabel="seconds", yticks=(100, 500, 1000, 2000, 4000))
    panels[0].set_ylabel("Hz")
    with files.staged_file(out) as partial:
        figure.savefig(partial, dpi=100)


if __name__ == "__main__":
    main()
