"""Simulated rooms with the microphones that people use: a line, XY, ORTF or a spaced pair."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_posm.data import rooms
from lightning_posm.data.rooms import Room

N_POSITIONS = 7
WALL_CLEARANCE = 0.3  # metres


class Microphone(NamedTuple):
    offset: float  # metres along the array
    aim: float | None = None  # a cardioid's, in degrees with 90 straight ahead. None is an omni


def draw_array(rng: np.random.Generator) -> list[Microphone]:
    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind = rng.choice(["line", "xy", "ortf", "spaced"], p=[0.45, 0.25, 0.2, 0.1])
    if kind == "line":
        spacing = log_uniform(0.02, 0.15)
        return [Microphone(spacing * m) for m in range(-2, 3)]
    if kind == "spaced":
        half = log_uniform(0.08, 0.5)
        return [Microphone(-half), Microphone(half)]
    half = rng.choice([0, rng.uniform(-0.015, 0.015)]) if kind == "xy" else rng.uniform(0.06, 0.15)
    angle = rng.uniform(40, 65)
    return [Microphone(-half, 90 + angle), Microphone(half, 90 - angle)]


def simulate(
    dimensions: ArrayLike,
    rt60: float,
    microphones: Sequence[tuple[ArrayLike, float | None]],
    players: Sequence[ArrayLike],
    sample_rate: int,
) -> torch.Tensor:
    """Responses (players, mics, taps) of a shoebox. A microphone is a position, and a cardioid's aim or None."""
    import pyroomacoustics
    from pyroomacoustics.directivities import Cardioid, DirectionVector

    absorption, order = pyroomacoustics.inverse_sabine(rt60, dimensions)
    room = pyroomacoustics.ShoeBox(
        dimensions, fs=sample_rate, materials=pyroomacoustics.Material(absorption), max_order=min(order, 40)
    )
    for position, aim in microphones:
        pattern = None if aim is None else Cardioid(DirectionVector(aim % 360, 90, degrees=True))
        room.add_microphone(position, directivity=pattern)
    for position in players:
        room.add_source(position)
    return rooms.responses_of(room)


def towards(degrees: float) -> np.ndarray:
    """A metre along the floor."""
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


def simulate_setup(seed: int, sample_rate: int) -> torch.Tensor:
    """Responses (positions, mics, taps) of a random shoebox, from players spread out in front of a random array."""
    rng = np.random.default_rng(seed)
    dimensions, rt60 = rng.uniform((4, 4, 2.4), (10, 8, 4)), rng.triangular(0.18, 0.3, 0.7)
    centre = np.append(dimensions[:2] * rng.uniform(0.3, 0.7, 2), rng.uniform(1, 1.7))
    heading = rng.uniform(0, 360)
    microphones = [
        (centre + offset * towards(heading), None if aim is None else heading + aim) for offset, aim in draw_array(rng)
    ]
    players = []
    for degrees in np.linspace(15, 165, N_POSITIONS) + rng.uniform(-8, 8, N_POSITIONS):
        place = centre + rng.uniform(0.8, 2.8) * towards(heading + degrees) + (0, 0, rng.uniform(-0.6, 0.3))
        players.append(place.clip(WALL_CLEARANCE, dimensions - WALL_CLEARANCE))
    return simulate(dimensions, rt60, microphones, players, sample_rate)


def simulated_setups(seeds: Sequence[int], sample_rate: int, folder: Path) -> list[Room]:
    """`simulate_setup` for each seed, kept in the cache folder."""
    return rooms.cached(seeds, f"{sample_rate}-setup", lambda seed: simulate_setup(seed, sample_rate), folder)
