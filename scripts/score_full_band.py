"""Scores a model on the full-band and the everyday benchmarks, and on the vocal microphone of a real live take.

    python scripts/score_full_band.py DATA [--split valid] [--only kit-duo live ...] [--model FOLDER]

A score is a stem's plain SNR against its true image, over the whole band and above 4 kHz.
"""

import argparse
import logging
from pathlib import Path

import torch
from scenes import TREBLE, everyday, full_band
from scenes.full_band import Split
from torch import Tensor

from lightning_posm import BleedRemover, Separator, audio
from lightning_posm.bss import STFT

SCENES = full_band.SCENES | everyday.SCENES
LIVE = ("drums", "drums", "drums", "bass", "guitar", "rest", "vocals")  # what the live take's files are on


def score(split: Split, scene: str, model: Path | None) -> str:
    """A row of the table."""
    before, after, quality_errors = [], [], []
    for take in SCENES[scene](split):
        module = (BleedRemover if take.close else Separator).pretrained(take.names, model=model)
        stems = module(take.mixture, take.rate)
        whole, treble = take.snr(stems)
        before.append([each.mean() for each in take.snr(take.untouched())])
        after.append([whole.mean(), treble.mean()])
        errors = (module.quality(stems, take.rate) - take.snr_of_each(stems)).abs()
        quality_errors.append(errors[list(take.scored or range(len(stems)))])
    cells = [" / ".join(f"{each:.1f}" for each in torch.tensor(rows).nanmean(0)) for rows in (before, after)]
    return f"| {scene} | {len(after)} | {' | '.join(cells)} | {torch.cat(quality_errors).median():.1f} |"


def live(data: Path, model: Path | None) -> str:
    """The pauses are the fifth of the frames with the least sound in the voice's band, and singing that with most."""
    files = [audio.AudioFile(path) for path in audio.list_audio(data / "live/session")]
    names = [name for name, file in zip(LIVE, files, strict=True) for _ in range(file.n_channels)]
    tracks, rate = torch.cat([file.read() for file in files]), files[0].sample_rate
    cleaned = BleedRemover.pretrained(names, model)(tracks, rate)
    stft = STFT(8192, 4096, "hann")
    powers = stft(torch.stack([tracks[-1], cleaned[-1]])).abs().square()
    _, voice, treble = powers.tensor_split([hertz * stft.n_fft // rate + 1 for hertz in (200, TREBLE)], 1)
    pauses, *_, singing = voice[0].sum(0).argsort().tensor_split(5)

    def change(band: Tensor, frames: Tensor) -> float:
        before, after = band[..., frames].sum((1, 2))
        return float(10 * (after / before).log10())

    return f"live: {change(treble, pauses):.1f} dB above 4 kHz in pauses, {change(voice, singing):.1f} dB while singing"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=[*SCENES, "live"], default=[*SCENES, "live"])
    parser.add_argument("--model", type=Path)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # of the notices about each take
    print("| Scene | Takes | Untouched | Ours | Median error of `quality` |\n" + "|---" * 5 + "|")
    split = Split(options.data, options.split)
    for name in options.only:
        print(live(options.data, options.model) if name == "live" else score(split, name, options.model), flush=True)


if __name__ == "__main__":
    main()
