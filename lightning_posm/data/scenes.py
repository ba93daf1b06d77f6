"""Training mixtures as bands and rooms make them: any line-up, strangers, noise, a quiet player and silences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_posm.data.rooms import Room, convolve
from lightning_posm.data.training_batches import TrainingBatches, unit_gain
from lightning_posm.errors import require
from lightning_posm.networks.names import OTHER, PART_OF_OTHER, REST

RARER = {"guitar": 0.7, "piano": 0.5, OTHER: 0.6}  # than the paper's three
QUIET_DB, STRANGER_DB, NOISE_DB = (-20, -8), (-22, -8), (-40, -10)
BLEED_DB, OWN_ROOM_DB, DIRECT_INPUTS = (-24, 6), (-28, -8), 0.12


@dataclass(frozen=True)
class Scenes:
    """What training mixtures hold. Each option but the first two is a share of the mixtures.

    Args:
        layouts: Pairs of [named sources, microphones], which take turns.
        close: Numbers of players with a close microphone each, which take turns with those.
        rest: The last name is `rest`: one to three players, each in a place of their own.
        twins: Two players have the same instrument.
        strangers: A quiet player has no name, and counts as noise.
        noise: There is noise from all around, and in each microphone.
        quiet: One player is 8 to 20 dB down.
        silences: One player stops for part of the time, or now and then for all of it.
    """

    layouts: tuple[tuple[int, int], ...] = ((2, 2), (3, 2), (4, 2), (3, 3))
    close: tuple[int, ...] = ()
    rest: float = 0.15
    twins: float = 0.05
    strangers: float = 0.08
    noise: float = 0.3
    quiet: float = 0.2
    silences: float = 0.25

    def __post_init__(self) -> None:
        require(
            self.layouts and all(2 <= number <= 5 for layout in self.layouts for number in layout),
            f"layouts must be pairs of 2 to 5 sources and microphones, not {self.layouts}.",
        )
        require(all(2 <= count <= 8 for count in self.close), f"close must be numbers from 2 to 8, not {self.close}.")
        for name in ("rest", "twins", "strangers", "noise", "quiet", "silences"):
            require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1, not {getattr(self, name)}.")


@dataclass
class SceneBatches(TrainingBatches):
    """For each mixture: its sources, their images (1, sources, mics, samples), and the noise (1, mics, samples)."""

    instruments: Sequence[str]
    scenes: Scenes

    def examples(self, rng: np.random.Generator, number: int = 0) -> list[dict[str, Any]]:
        """The layouts take turns, so that all ranks have as much work in a step and none waits for another."""
        layouts = [*self.scenes.layouts, *((count, None) for count in self.scenes.close)]
        first = number * self.batch_size
        return [self._example(*layouts[turn % len(layouts)], rng) for turn in range(first, first + self.batch_size)]

    def _example(self, n_sources: int, n_mics: int | None, rng: np.random.Generator) -> dict[str, Any]:
        """Without `n_mics`, each source has a close microphone."""
        scenes = self.scenes
        names = self._names(n_sources, rng)
        room = self.room(rng, n_sources, n_mics or 2)
        players = self._players(names, len(room.responses), rng)
        stems = self.sampler.draw([instrument for instrument, _ in players], rng)
        owners = torch.tensor([owner for _, owner in players])
        stems[owners == n_sources] *= _gain(STRANGER_DB, rng)
        if rng.random() < scenes.quiet:
            stems[owners == rng.integers(n_sources)] *= _gain(QUIET_DB, rng)
        if rng.random() < scenes.silences:
            stems[rng.integers(len(stems))] *= _pause(stems.shape[-1], may_last=n_sources > 2, rng=rng)

        positions, mics = (rng.permutation(size).tolist() for size in room.responses.shape[:2])
        if n_mics:
            responses = unit_gain(room.responses[positions][:, mics[:n_mics]])
        else:
            responses = _close_responses(room, owners.tolist(), n_sources, rng)
        images = convolve(stems, responses[: len(stems)])
        *named, noise = images.new_zeros(n_sources + 1, *images.shape[1:]).index_add_(0, owners, images)
        if rng.random() < scenes.noise:
            level = images.sum(0).std() if n_mics else 0.3 * images.sum(0).std(1, keepdim=True)
            noise = noise + _noise(responses, stems.shape[-1], rng) * level * _gain(NOISE_DB, rng)
        return {"sources": names, "images": torch.stack(named)[None], "noise": noise[None], "close": not n_mics}

    def _names(self, count: int, rng: np.random.Generator) -> list[str]:
        weights = np.array([RARER.get(name, 1.0) for name in self.instruments])
        names = rng.choice(self.instruments, count, count > len(weights), weights / weights.sum()).tolist()
        if rng.random() < self.scenes.twins:
            names[1] = names[0] = "guitar" if "guitar" in self.instruments and rng.random() < 0.5 else names[0]
        if rng.random() < self.scenes.rest and set(self.sampler.sources) - set(names[:-1]):
            names[-1] = REST
        return rng.permutation(names).tolist()

    def _players(self, names: list[str], n_positions: int, rng: np.random.Generator) -> list[tuple[str, int]]:
        """Who plays: the instrument to draw, and the index of its name. A stranger's is one past the last."""
        unnamed = rng.permutation([name for name in self.sampler.sources if name not in names]).tolist()
        players = [(name, owner) for owner, name in enumerate(names)]
        for owner, name in enumerate(names):
            stand_ins = [each for each in unnamed if each in PART_OF_OTHER]
            if name == OTHER and stand_ins and rng.random() < 0.3:
                players[owner] = (stand_ins[0], owner)
            elif name == REST:
                band = [each for each in unnamed if OTHER not in names or each not in PART_OF_OTHER] or unnamed
                players[owner] = (band[0], owner)
                players += [(each, owner) for each in band[1 : rng.choice([1, 2, 3, 3])]]
        strangers = [name for name in unnamed if OTHER not in names or name not in PART_OF_OTHER]
        if REST not in names and strangers and rng.random() < self.scenes.strangers:
            players.append((strangers[0], len(names)))
        return players[:n_positions]


def check_layouts(scenes: Scenes, rooms: Sequence[Room]) -> None:
    for n_sources, n_mics in (*scenes.layouts, *((count, 2) for count in scenes.close)):
        require(
            any(room.holds(n_sources, n_mics) for room in rooms),
            f"No training room has {n_sources} positions and {n_mics} microphones. Raise simulated_rooms.",
        )


def _close_responses(room: Room, owners: list[int], n_tracks: int, rng: np.random.Generator) -> Tensor:
    """(players, tracks, taps). A track has its own players directly, and everyone by some path through the room."""
    paths = unit_gain(room.responses.flatten(0, 1)[:, None])[:, 0]
    responses = paths[rng.integers(len(paths), size=(len(owners), n_tracks))]
    for track in range(n_tracks):
        amount = 0 if rng.random() < DIRECT_INPUTS else _gain(BLEED_DB, rng)
        for response, owner in zip(responses[:, track], owners, strict=True):
            response *= _gain(OWN_ROOM_DB, rng) if owner == track else amount * _gain((-12, 0), rng)
            response[0] += owner == track
    return responses


def _gain(decibels: tuple[float, float], rng: np.random.Generator) -> float:
    return float(10 ** (rng.uniform(*decibels) / 20))


def _pause(n_samples: int, may_last: bool, rng: np.random.Generator) -> Tensor:
    """Gains that are 0 for a stretch."""
    if may_last and rng.random() < 0.2:
        return torch.zeros(n_samples)
    distance = (torch.linspace(0, 1, n_samples) - rng.random()).abs()
    return (100 * (distance - rng.uniform(0.1, 0.35))).clamp(0, 1)


def _noise(responses: Tensor, n_samples: int, rng: np.random.Generator) -> Tensor:
    """(mics, samples) at unit level: coloured noise through the room's reverberation, and some hiss."""
    spectra = torch.fft.rfft(torch.from_numpy(rng.standard_normal((len(responses), n_samples), np.float32)))
    colour = torch.linspace(0, 1, spectra.shape[-1]).clamp(min=0.01) ** -rng.uniform(0, 0.9)
    late = torch.arange(responses.shape[-1]) > responses.abs().argmax(-1, keepdim=True) + rng.choice([-1000, 40])
    diffuse = convolve(torch.fft.irfft(spectra * colour, n_samples), responses * late).sum(0)
    hiss = torch.from_numpy(rng.standard_normal(diffuse.shape, np.float32))
    return diffuse / (diffuse.std() + 1e-20) + hiss * _gain((-35, -10), rng)
