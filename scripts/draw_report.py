"""Photographs the report page of a rendered session, for the manual. It needs Chromium, and what render_midi.py does.

python scripts/draw_report.py docs/figures/report.jpg
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import render_midi
import torch
from corpus.arrangements import Song
from playwright.sync_api import sync_playwright
from scenes.field import stage_responses
from timbral_gap import FIRST_SEED, SOUNDFONTS

from lightning_posm import audio, cli
from lightning_posm.data import rooms

TRACKS = {"01_Piano": "piano", "02_BassAmp": "bass", "03_Overhead": "drums", "04_Gtr": "guitar"}
SECONDS = 16


def record(folder: Path) -> None:
    song = Song.draw(np.random.default_rng(FIRST_SEED), SECONDS)
    synths = render_midi.load_synths(SOUNDFONTS)
    played = [render_midi.render(song, render_midi.BAND[name][0], synths, SECONDS) for name in TRACKS.values()]
    tracks = rooms.convolve(torch.stack(played), stage_responses(render_midi.RATE)).sum(0)
    folder.mkdir()
    for name, track in zip(TRACKS, tracks, strict=True):
        audio.write_wav(folder / f"{name}.wav", 0.5 * track / track.abs().max(), render_midi.RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        record(Path(folder, "session"))
        cli.main(["debleed", f"{folder}/session", "--report", f"--out={folder}/clean"])
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 660})
        page.goto(Path(folder, "clean/report.html").as_uri())
        page.screenshot(path=out, quality=75)


if __name__ == "__main__":
    main()
