"""Learning from recordings alone: simulates takes to adapt to, and scores the adapted models.

    python scripts/score_adaptation.py DATA --simulate OUT
    python scripts/score_adaptation.py DATA --models START ADAPTED... [--split valid] [--only talkers-3 music]

OUT gets `conversations/`, half an hour of two talkers on a pair of microphones, and `sessions/`, strings, a piano and a
singer on close microphones. Both are made of training audio, in simulated training rooms. For comparison, the corpora
`conversations-true/` and `sessions-true/` have the same players without each other, and `strings/` the strings' solos.

The scenes are `talkers-3` of the full-band benchmark under the name vocals, `ten-trios` of simulated talkers, a `trio`
with strings, and `music`, the other scenes of that benchmark.
"""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, cycle
from pathlib import Path
from statistics import fmean

import numpy as np
import score_timbres
import torch
from scenes import Take
from scenes.everyday import RATE, conversation, hiss
from scenes.full_band import SCENES, Split, dry, in_the_garage, on_an_array
from torch import Tensor

from lightning_posm import BleedRemover, Separator, audio
from lightning_posm.data import rooms, simulation
from lightning_posm.progress import track_progress

MINUTES, N_SESSIONS, SESSION_SECONDS = 30, 24, 30
FIRST_ROOM = 900_000  # a seed that no training run reaches
BLEED_DB = (-14, -6)  # of each other player in a close microphone
SEATS = ((50, 100, 140), (40, 80, 125))  # degrees
TRIO = ("strings", "vocals", "piano")
MUSIC = ("stereo", "kit-duo", "kit-band", "vocal-mic", "drum-mics", "chamber")


def simulate_conversations(train: Split, out: Path, rng: np.random.Generator) -> None:
    talkers, seconds = rng.permutation(np.array(train.solos("speech"))), 0.0
    for n, pair in enumerate(track_progress(list(zip(talkers[::2], talkers[1::2], strict=False)), "Conversations")):
        voices = torch.stack([dry(path, RATE, 12) for path in pair])
        responses = _room(n, 2, rng)[:, [0, -1]]
        mixture = rooms.convolve(conversation([*voices, torch.ones(2)], n)[:2], responses).sum(0)
        _write(out / "conversations" / f"{n:03d}.wav", mixture + hiss(mixture, -40, n))
        for k, image in enumerate(rooms.convolve(voices, responses)[:, 0]):
            sounding = image[: int(voices[k].nonzero().max())]
            _write(out / "conversations-true" / _split(n) / f"{n:03d}-{k}" / "vocals.wav", sounding)
        if (seconds := seconds + mixture.shape[-1] / RATE) >= 60 * MINUTES:
            break


def simulate_sessions(train: Split, out: Path, rng: np.random.Generator) -> None:
    """Each microphone has its player's dry sound, and the others' through a room."""
    played = [torch.cat([_whole(path) for path in train.solos(name)]) for name in TRIO]
    for n in track_progress(range(N_SESSIONS), "Sessions"):
        starts = [n * (len(each) - SESSION_SECONDS * RATE) // (N_SESSIONS - 1) for each in played]
        solos = torch.stack([each[at : at + SESSION_SECONDS * RATE] for each, at in zip(played, starts, strict=True)])
        solos = solos / solos.std(1, keepdim=True)
        responses = _room(1000 + n, 9, rng)[:, 0].unflatten(0, (3, 3))
        gains = torch.from_numpy(10 ** (rng.uniform(*BLEED_DB, (3, 3)) / 20)).float().fill_diagonal_(0)
        bleed = rooms.convolve(solos, responses * (gains / responses.norm(dim=-1))[..., None]).sum(0)
        for name, solo, track in zip(TRIO, solos, solos + bleed, strict=True):
            _write(out / "sessions" / f"{n:02d}" / f"{name}.wav", track)
            in_the_corpus = out / "sessions-true" / _split(n) / f"{n:02d}" / f"{name}.wav"
            _write(out / "strings" / f"{n:02d}.wav" if name == "strings" else in_the_corpus, solo)


def _room(number: int, n_positions: int, rng: np.random.Generator) -> Tensor:
    responses = simulation.simulate_training_room(FIRST_ROOM + number, RATE).responses
    return responses[np.resize(rng.permutation(len(responses)), n_positions)]


def _whole(path: Path) -> Tensor:
    signal = dry(path, RATE, 120)
    return signal[: int(signal.nonzero().max())]


def _split(number: int) -> str:
    return "valid" if number in (3, 10, 17) else "train"


def _write(path: Path, samples: Tensor) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    audio.write_wav(path, 0.5 * samples / samples.abs().max(), RATE)


def takes_of(scene: str, split: Split) -> Iterator[Take]:
    if scene == "ten-trios":
        trios = combinations([dry(path, RATE, 10) for path in split.solos("speech")], 3)
        seated = (in_the_garage(trio, "spaced", seats, RATE, 1.0) for trio, seats in zip(trios, cycle(SEATS)))
        return (on_an_array(["vocals"] * 3, images, RATE) for images in seated)
    if scene == "trio":
        return score_timbres.takes(split, TRIO, TRIO, (50, 130, 90))
    return (
        replace(take, names=[name.replace("speech", "vocals") for name in take.names]) for take in SCENES[scene](split)
    )


def snr_of(take: Take, model: Path) -> float:
    """A model that lacks a name uses its stand-in, as `other` stands in for strings."""
    if take.close:
        stems = BleedRemover.pretrained(take.names, model, split_kit="kick" in take.names)(take.mixture, take.rate)
    else:
        stems = Separator.pretrained(take.names, model=model)(take.mixture, take.rate)
    return float(take.snr(stems)[0].mean())


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--simulate", type=Path, metavar="OUT")
    parser.add_argument("--models", type=Path, nargs="+", default=[])
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument(
        "--only", nargs="+", choices=("talkers-3", "ten-trios", "trio", "music"), default=["talkers-3", "music"]
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.simulate:
        for seed, simulate in enumerate((simulate_conversations, simulate_sessions)):
            simulate(Split(options.data, "train"), options.simulate, np.random.default_rng(seed))
    scenes = [each for name in options.only for each in (MUSIC if name == "music" else [name])]
    for scene in scenes if options.models else ():
        takes = list(takes_of(scene, Split(options.data, options.split)))
        for model in options.models:
            print(f"{scene}, {model}: {fmean(snr_of(take, model) for take in takes):.2f} dB", flush=True)


if __name__ == "__main__":
    main()
