"""The field benchmark's takes: set-ups that people record, built from a split's clips, with known stems."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_posm import audio
from lightning_posm.data import rooms, simulation
from scenes import BAND, GARAGE, PAIRS, RT60, SEATS, Take, garage, on_an_array

STAGE = np.array([(2.8, 1.2, 1.6), (4.9, 2.6, 0.6), (3.0, 3.6, 0.9), (1.1, 2.3, 0.7)])  # the band's places
MIC_DISTANCES, STAGE_GAINS = (0.12, 0.25, 0.6, 0.35), (0.3, 1, 2, 1)


@dataclass(frozen=True)
class Clip:
    """One clip of `data`/stems/`split`, and the ways to record it."""

    data: Path
    split: str
    number: int
    rate: int

    @classmethod
    def all(cls, data: Path, split: str, rate: int = 8000) -> list["Clip"]:
        return [cls(data, split, number, rate) for number, _ in enumerate((data / "stems" / split).iterdir())]

    @property
    def folder(self) -> Path:
        return sorted((self.data / "stems" / self.split).iterdir())[self.number]

    def dry(self, name: str) -> Tensor:
        """At unit level. A clip with no guitar or piano of its own borrows one of its split's."""
        paths = sorted((self.data / "instruments" / self.split).glob(f"*/{name}.*")) if name not in BAND else []
        own = [*self.folder.glob(f"{name}.*"), *(path for path in paths if path.parent.name == self.folder.name)]
        file = audio.AudioFile(own[0] if own else paths[self.number % len(paths)])
        signal = audio.resample(file.read()[0], file.sample_rate, self.rate)
        return signal / signal.std()

    def seats(self, array: str, angles: Sequence[int]) -> Tensor:
        """Responses (players, mics, taps) of RWCP's room for "e2a", or else of one of `ARRAYS` in the garage."""
        if array != "e2a":
            return garage(array, tuple(angles), self.rate)
        paths = [[self.data / f"rwcp/E2A/imp{angle:03d}.{mic}" for mic in (21, 23)] for angle in angles]
        responses = np.array([[np.fromfile(path, "<f4") for path in pair] for pair in paths])
        return audio.resample(torch.from_numpy(responses), rooms.RWCP_RATE, self.rate)

    def images(self, sources: Sequence[str], responses: Tensor) -> Tensor:
        signals = [self.dry(name) for name in sources]
        return rooms.convolve(torch.stack([each[: min(map(len, signals))] for each in signals]), responses)

    def heard(self, names: Sequence[str], images: Tensor, noise: Tensor | float = 0.0) -> Take:
        return on_an_array(names, images, self.rate, noise)

    def placed(self, sources: Sequence[str], array: str = "e2a", angles: Sequence[int] = (50, 110)) -> Take:
        return self.heard(sources, self.images(sources, self.seats(array, angles[: len(sources)])))

    def quiet(self, pair: Sequence[str]) -> Take:
        return self.heard(
            pair, self.images(pair, self.seats("e2a", (50, 110)) * torch.tensor([0.18, 1])[:, None, None])
        )

    def noisy(self, pair: Sequence[str]) -> Take:
        """With pink noise from nine directions, 15 dB down, and a little hiss."""
        images, generator = self.images(pair, self.seats("e2a", (50, 110))), torch.Generator().manual_seed(0)
        white = torch.randn(11, n_samples := images.shape[-1], generator=generator)
        slope = torch.fft.rfftfreq(n_samples, 1 / self.rate).clamp(min=40).rsqrt()
        pink = torch.fft.irfft(torch.fft.rfft(white[:9]) * slope, n_samples)
        diffuse = rooms.convolve(pink, self.seats("e2a", range(10, 171, 20))).sum(0)
        return self.heard(
            pair, images, (diffuse / diffuse.std() + 0.1 * white[9:]) * images.sum(0).std() * 10 ** (-15 / 20)
        )

    def singer(self) -> Take:
        images = self.images(BAND, self.seats("e2a", SEATS))
        return self.heard(["vocals", "rest"], torch.stack([images[0], images[1:].sum(0)]))

    def moved(self, pair: Sequence[str]) -> Take:
        """Halfway through, the first player goes from 50 to 70 degrees."""
        first, second = (self.dry(name) for name in pair)
        later = torch.arange(len(first)) > len(first) / 2
        images = rooms.convolve(torch.stack([first * ~later, first * later, second]), self.seats("e2a", (50, 70, 110)))
        return self.heard(pair, torch.stack([images[:2].sum(0), images[2]]))

    def close(self) -> Take:
        """A cardioid in front of each player, with every track at one level."""
        images = self.images(BAND, stage_responses(self.rate) * torch.tensor(STAGE_GAINS)[:, None, None])
        images = 0.05 * images / images.sum(0).std(1, keepdim=True)
        return Take(list(BAND), images.sum(0), images.diagonal().T, self.rate, close=True)


@cache
def stage_responses(rate: int) -> Tensor:
    microphones = [(place - (0, distance, 0), 90.0) for place, distance in zip(STAGE, MIC_DISTANCES, strict=True)]
    return simulation.simulate(GARAGE, RT60, microphones, list(STAGE), rate)


SCENES: dict[str, list[Callable[[Clip], Take]]] = {
    "noise": [partial(Clip.noisy, pair=pair) for pair in PAIRS],
    "quiet": [partial(Clip.quiet, pair=pair) for pair in PAIRS],
    "ortf": [partial(Clip.placed, sources=pair, array="ortf", angles=(60, 115)) for pair in PAIRS],
    "guitar": [partial(Clip.placed, sources=(name, "guitar")) for name in ("vocals", "drums")],
    "piano": [partial(Clip.placed, sources=(name, "piano")) for name in ("vocals", "drums")],
    "duo": [partial(Clip.placed, sources=("guitar", "piano"))],
    "band": [partial(Clip.placed, sources=BAND, array="line", angles=(90, 30, 150, 60))],
    "singer": [Clip.singer],
    "trio": [partial(Clip.placed, sources=BAND[:3], angles=SEATS)],
    "stereo": [partial(Clip.placed, sources=BAND, array="xy", angles=SEATS)],
    "bleed": [Clip.close],
    "moved": [partial(Clip.moved, pair=pair) for pair in PAIRS],
}


def takes(clips: Sequence[Clip], scene: str) -> Iterator[Take]:
    return (record(clip) for clip in clips for record in SCENES[scene])


def troubled(clip: Clip) -> Iterator[tuple[str, Take]]:
    """Takes whose separation is bound to fail, each with the cause."""
    rng = np.random.default_rng(clip.number)
    for scene in ("noise", "quiet", "ortf", "guitar", "piano", "duo", "trio", "trio"):
        take = SCENES[scene][rng.integers(len(SCENES[scene]))](clip)
        absent = [name for name in ("vocals", "bass", "drums", "guitar", "piano") if name not in take.names]
        names = list(take.names)
        names[rng.integers(len(names))] = str(rng.choice(absent))
        yield "a wrong name", replace(take, names=names)
    for pair in PAIRS:
        yield "one direction", clip.placed(pair, angles=(70, 70))
        images = clip.images([*pair, *(name for name in BAND if name not in pair)], clip.seats("e2a", SEATS))
        yield "more players than names", clip.heard(pair, images[:2], images[2:].sum(0))
