"""The everyday benchmark's takes: people who take turns, rest and sway, at 16 kHz in the simulated garage."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from lightning_posm.data import rooms, simulation
from scenes import ARRAY_AT, ARRAYS, BAND, GARAGE, RT60, SEATS, Take, levelled, on_an_array
from scenes.field import MIC_DISTANCES, STAGE, STAGE_GAINS
from scenes.full_band import Split, dry, in_the_garage

RATE, FADE = 16000, 320  # A turn or a part fades in and out over so many samples.
SWAY_STEP = np.array([0.008, 0.006, 0])  # A swaying player's responses are simulated at every such centimetre.
TABLE_SEATS = (20, 70, 115, 160, 245)  # degrees
ARRANGEMENT = {"vocals": range(2, 6), "bass": range(3, 8), "drums": range(4, 8), "other": range(6)}  # of eight parts

Microphones = Sequence[tuple[np.ndarray, float | None]]
PAIR: Microphones = [(ARRAY_AT + offset * simulation.towards(0), aim) for offset, aim in ARRAYS["ortf"]]


def meeting(voices: Sequence[Tensor], seed: int) -> Take:
    """Talkers at a table with a stereo recorder. Each sways by 3 cm."""
    turns, places = conversation(voices, seed), [ARRAY_AT + simulation.towards(at) + (0, 0, 0.2) for at in TABLE_SEATS]
    images = torch.stack([swaying(turns[n], places[n], PAIR, 3, seed + n) for n in range(len(turns))])
    return replace(on_an_array(["speech"] * len(turns), images, RATE, hiss(images.sum(0), -40, seed)), dry=turns)


def podcast(voices: Sequence[Tensor], seed: int) -> Take:
    """Three talkers round a table, each 25 cm from a cardioid. Each sways by 5 cm, and the last is 8 dB softer."""
    turns, centre, angles = conversation(voices, seed), ARRAY_AT + np.array([0, 1, 0]), (90, 210, 330)
    microphones = [(centre + 0.4 * simulation.towards(at), at) for at in angles]
    places = [centre + 0.65 * simulation.towards(at) for at in angles]
    images = torch.stack([swaying(turns[n], places[n], microphones, 5, seed + n) for n in range(3)])
    images[2] *= 0.4
    tracks = images.sum(0) + hiss(images.sum(0), -55, seed)
    return levelled(["speech", "speech-2", "speech-3"], tracks, images[range(3), range(3)], RATE, close=True)


def song(clip: Path, seed: int) -> Take:
    """Four players on an XY pair, who come in and drop out in parts of four seconds."""
    plays = torch.tensor([[float(part in ARRANGEMENT[name]) for part in range(8)] for name in BAND])
    gains = avg_pool1d(pad(plays.repeat_interleave(4 * RATE, 1), (FADE // 2, FADE // 2 - 1), "replicate"), FADE, 1)
    signals = [looped(clip, name, 32) * gain for name, gain in zip(BAND, gains, strict=True)]
    return on_an_array(BAND, in_the_garage(signals, "xy", SEATS, RATE), RATE)


def sway(clip: Path, seed: int) -> Take:
    """A singer who sways by 10 cm and a player who sways by 4, a metre from an ORTF pair."""
    singer = swaying(looped(clip, "vocals"), ARRAY_AT + np.array([0.5, 0.9, 0.2]), PAIR, 10, seed)
    player = swaying(looped(clip, "other"), ARRAY_AT + np.array([-0.55, 0.85, -0.3]), PAIR, 4, seed + 1)
    return on_an_array(["vocals", "other"], torch.stack([singer, player]), RATE)


def handheld(clip: Path, seed: int) -> Take:
    """A cardioid on each of four players. The singer holds theirs, and both wander by 10 cm."""
    stands = [(place - (0, distance, 0), 90.0) for place, distance in zip(STAGE, MIC_DISTANCES, strict=True)]
    played = (swaying(looped(clip, name), STAGE[n], stands, 10, seed, n == 0, held=0) for n, name in enumerate(BAND))
    images = torch.stack(list(played)) * torch.tensor(STAGE_GAINS)[:, None, None]
    images = images / images.sum(0).std(1, keepdim=True)
    return levelled(BAND, images.sum(0), images[range(4), range(4)], RATE, close=True, scored=[0])


def hall(clip: Path, seed: int) -> Take:
    """A singer and a player three metres from an ORTF pair, in 1.2 s of reverberation."""
    signals = torch.stack([looped(clip, name) for name in ("vocals", "other")])
    return on_an_array(["vocals", "other"], rooms.convolve(signals, _hall_responses()), RATE)


def meetings(split: Split, count: int) -> Iterator[Take]:
    """Meetings of two to five talkers, in turn."""
    return (meeting(_voices(split, n, 2 + n % 4), 100 + 7 * n) for n in range(count))


def _of_talkers(scene: Callable[[Sequence[Tensor], int], Take], count: int) -> Callable[[Split], Iterator[Take]]:
    return lambda split: (scene(_voices(split, n, count), 10 * n) for n in range(3))


def _of_songs(scene: Callable[[Path, int], Take]) -> Callable[[Split], Iterator[Take]]:
    return lambda split: (scene(clip, 10 * n) for n, clip in enumerate(split.clips()))


SCENES = {"meeting": _of_talkers(meeting, 4), "podcast": _of_talkers(podcast, 3)}
SCENES |= {scene.__name__: _of_songs(scene) for scene in (song, sway, handheld, hall)}


def conversation(voices: Sequence[Tensor], seed: int) -> Tensor:
    """(talkers, samples) in turns of 2 to 5 s, which may overlap. The last talker speaks only once."""
    rng, turns = np.random.default_rng(seed), []
    for talker, voice in enumerate(voices):
        parts = _trimmed(voice).tensor_split((RATE * rng.uniform(2, 5, 8)).cumsum().astype(int).tolist())
        turns += [(talker, part) for part in parts if len(part) > RATE][: 1 if talker == len(voices) - 1 else None]
    tracks, start, end = torch.zeros(len(voices), sum(len(part) + RATE for _, part in turns)), 0, 0
    for index in rng.permutation(len(turns)):
        talker, part = turns[index]
        edge = torch.arange(len(part)).minimum(torch.arange(len(part)).flip(0))
        tracks[talker, start : start + len(part)] += part * (2 * edge / FADE).clamp(max=1)
        end = max(end, start + len(part))
        start += len(part) + int(RATE * rng.uniform(-0.9, 0.5))
    return tracks[:, : end + RATE // 2]


def swaying(
    signal: Tensor,
    place: np.ndarray,
    microphones: Microphones,
    centimetres: int,
    seed: int,
    moves: bool = True,
    held: int | None = None,
) -> Tensor:
    """The image of a source that wanders so far either way, if it `moves`. A `held` microphone wanders too."""
    rng, seconds = np.random.default_rng(seed), torch.arange(len(signal)) / RATE
    waves = [
        (2 * np.pi * rng.uniform(*hertz) * seconds + rng.uniform(0, 7)).sin() for hertz in ((0.05, 0.1), (0.2, 0.5))
    ]
    path, image = centimetres * (waves[0] + waves[1]) / 2, torch.zeros(len(microphones), len(signal))
    for step in range(-centimetres, centimetres + 1):
        moved = tuple((tuple(at + step * SWAY_STEP * (n == held)), aim) for n, (at, aim) in enumerate(microphones))
        share = (1 - (path - step).abs()).clamp(min=0)
        image += rooms.convolve((signal * share)[None], _responses(tuple(place + step * SWAY_STEP * moves), moved))[0]
    return image


def looped(clip: Path, name: str, seconds: int = 24) -> Tensor:
    signal = _trimmed(dry(next(clip.glob(f"{name}.*")), RATE, seconds))
    return signal[torch.arange(seconds * RATE) % len(signal)]


def hiss(mixture: Tensor, decibels: float, seed: int) -> Tensor:
    noise = torch.from_numpy(np.random.default_rng(seed).standard_normal(mixture.shape)).float()
    return noise * mixture.std() * 10 ** (decibels / 20)


def _voices(split: Split, first: int, count: int) -> list[Tensor]:
    paths = split.solos("speech")
    return [dry(paths[(first + n) % len(paths)], RATE, 15) for n in range(count)]


def _trimmed(signal: Tensor) -> Tensor:
    return signal[: int(signal.nonzero().max()) + 1]


@cache
def _responses(source: tuple[float, ...], microphones: tuple[tuple[tuple[float, ...], float | None], ...]) -> Tensor:
    return simulation.simulate(GARAGE, RT60, microphones, [source], RATE, max_order=20)[..., : RATE // 2]


@cache
def _hall_responses() -> Tensor:
    centre = np.array([6.5, 3.5, 1.7])
    microphones = [(at - ARRAY_AT + centre, aim) for at, aim in PAIR]
    players = [centre + 3 * simulation.towards(angle) - (0, 0, 0.1) for angle in (60, 115)]
    return simulation.simulate(2.4 * np.array(GARAGE), 1.2, microphones, players, RATE, 30, air_absorption=True)
