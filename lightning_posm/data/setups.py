"""Simulated rooms with the microphones that people use: a line, XY, ORTF or a spaced pair."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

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


def simulate_setup(seed: int, sample_rate: int) -> torch.Tensor:
    """Responses (positions, mics, taps) of a random shoebox, from players spread out in front of a random array."""
    import pyroomacoustics
    from pyroomacoustics.directivities import Cardioid, DirectionVector

    rng = np.random.default_rng(seed)
    dimensions = rng.uniform((4, 4, 2.4), (10, 8, 4))
    absorption, order = pyroomacoustics.inverse_sabine(rng.triangular(0.18, 0.3, 0.7), dimensions)
    room = pyroomacoustics.ShoeBox(
        dimensions, fs=sample_rate, materials=pyroomacoustics.Material(absorption), max_order=min(order, 40)
    )
    centre = np.append(dimensions[:2] * rng.uniform(0.3, 0.7, 2), rng.uniform(1, 1.7))
    heading = rng.uniform(0, 360)

    def towards(degrees: float) -> np.ndarray:
        return np.array([np.cos(np.radians(heading + degrees)), np.sin(np.radians(heading + degrees)), 0])

    for offset, aim in draw_array(rng):
        pattern = None if aim is None else Cardioid(DirectionVector((heading + aim) % 360, 90, degrees=True))
        room.add_microphone(centre + offset * towards(0), directivity=pattern)
    for degrees in np.linspace(15, 165, N_POSITIONS) + rng.uniform(-8, 8, N_POSITIONS):
        place = centre + rng.uniform(0.8, 2.8) * towards(degrees) + (0, 0, rng.uniform(-0.6, 0.3))
        room.add_source(place.clip(WALL_CLEARANCE, dimensions - WALL_CLEARANCE))
    return rooms.responses_of(room)


def simulated_setups(seeds: Sequence[int], sample_rate: int, folder: Path) -> list[Room]:
    """`simulate_setup` for each seed, kept in the cache folder."""
    return rooms.cached(seeds, f"{sample_rate}-setup", lambda seed: simulate_setup(seed, sample_rate), folder)
