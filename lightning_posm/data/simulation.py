"""The room simulator: shoeboxes with a line of microphones, an XY, ORTF or spaced pair, or a dummy head."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_posm import files
from lightning_posm.data import cache
from lightning_posm.data.rooms import Room, stack_responses
from lightning_posm.data.swaying import SPEED_OF_SOUND
from lightning_posm.progress import track_progress

VALIDATION_SEEDS = (0, 1)
FIRST_HELD_OUT_SEED, FIRST_TRAINING_SEED = 900, 1000
N_POSITIONS = 9  # in a training room
WALL_CLEARANCE = 0.3  # metres
HALL_SHARE = 0.12  # of the training rooms
HEAD_RADIUS = 0.0875  # metres
OCTAVES = (500.0, 1000.0, 2000.0, 4000.0, 8000.0, 16000.0)  # Hz


class Microphone(NamedTuple):
    offset: float  # metres along the array
    aim: float | None = None  # a cardioid's, in degrees with 90 straight ahead. None is an omni


# Each ear is an omni and a cardioid in one place, which `_ears` combines. The offsets include the way round the head.
DUMMY_HEAD = [Microphone(-0.11), Microphone(0.11), Microphone(-0.11, 180), Microphone(0.11, 0)]


def simulate(
    dimensions: ArrayLike,
    rt60: float,
    microphones: Sequence[tuple[ArrayLike, float | None]],
    players: Sequence[ArrayLike],
    sample_rate: int,
    max_order: int = 40,
    air_absorption: bool = False,
) -> Tensor:
    """Responses (players, mics, taps) of a shoebox. A microphone is a position, and a cardioid's aim or None."""
    import pyroomacoustics
    from pyroomacoustics.directivities import Cardioid, DirectionVector

    absorption, order = pyroomacoustics.inverse_sabine(rt60, dimensions)
    walls, order = pyroomacoustics.Material(absorption), min(order, max_order)
    room = pyroomacoustics.ShoeBox(
        dimensions, sample_rate, materials=walls, max_order=order, air_absorption=air_absorption
    )
    for position, aim in microphones:
        pattern = None if aim is None else Cardioid(DirectionVector(aim % 360, 90, degrees=True))
        room.add_microphone(position, directivity=pattern)
    for position in players:
        room.add_source(position)
    room.compute_rir()
    by_player = zip(*room.rir, strict=True)
    return stack_responses([[torch.from_numpy(each.astype(np.float32)) for each in mics] for mics in by_player])


def towards(degrees: float) -> np.ndarray:
    """A step of one metre along the floor."""
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


def simulate_room(seed: int, sample_rate: int, size: int = 4) -> Room:
    """A room for scoring: a line of `size` microphones, and `size` sources in front of it."""
    rng = np.random.default_rng(seed)
    dimensions = rng.uniform((4.5, 4.5, 2.5), (9, 8, 4))
    rt60 = rng.uniform(0.18, 0.6)
    centre = np.append(dimensions[:2] / 2 + rng.uniform(-0.2, 0.2, 2), rng.uniform(1, 1.7))
    heading = rng.uniform(0, 360)
    spacing = _log_uniform(0.02, 0.12, rng)
    microphones = [(centre + m * spacing * towards(heading), None) for m in range(size)]
    players = []
    for degrees in rng.choice(np.arange(10, 171, 20), size, replace=False) + rng.uniform(-8, 8):
        height = (0, 0, rng.uniform(-0.3, 0.3))
        players.append(centre + rng.uniform(0.8, 2) * towards(heading + degrees) + height)
    return _room(seed, simulate(dimensions, rt60, microphones, players, sample_rate, max_order=36))


def simulate_training_room(seed: int, sample_rate: int) -> Room:
    """A room or a hall with a random array, and `N_POSITIONS` positions before it, in the order of their angles."""
    rng = np.random.default_rng(seed)
    if rng.random() < HALL_SHARE:
        dimensions, rt60, furthest = rng.uniform((10, 9, 5), (22, 16, 9)), rng.uniform(0.7, 1.5), 4.5
    else:
        dimensions, rt60, furthest = rng.uniform((4, 4, 2.4), (10, 8, 4)), rng.triangular(0.18, 0.3, 0.7), 2.8
    centre = np.append(dimensions[:2] * rng.uniform(0.3, 0.7, 2), rng.uniform(1, 1.7))
    heading = rng.uniform(0, 360)
    array = draw_array(rng)
    microphones = [
        (centre + offset * towards(heading), None if aim is None else heading + aim) for offset, aim in array
    ]
    players = []
    for degrees in np.linspace(12, 168, N_POSITIONS) + rng.uniform(-5, 5, N_POSITIONS):
        place = centre + rng.uniform(0.8, furthest) * towards(heading + degrees) + (0, 0, rng.uniform(-0.6, 0.3))
        players.append(place.clip(WALL_CLEARANCE, dimensions - WALL_CLEARANCE))
    responses = simulate(dimensions, rt60, microphones, players, sample_rate)
    if array == DUMMY_HEAD:
        responses = _ears(responses, sample_rate)
    return _room(seed, _damp_treble(responses, sample_rate, rng.uniform(0, 150)))


def draw_array(rng: np.random.Generator) -> list[Microphone]:
    kind = rng.choice(["line", "xy", "ortf", "spaced", "head"], p=[0.38, 0.22, 0.18, 0.15, 0.07])
    if kind == "head":
        return DUMMY_HEAD
    if kind == "line":
        spacing = _log_uniform(0.02, 0.15, rng)
        return [Microphone(spacing * m) for m in range(-2, 3)]
    if kind == "spaced":
        half = _log_uniform(0.08, 0.6, rng)
        return [Microphone(-half), Microphone(half)]
    half = rng.choice([0, rng.uniform(-0.015, 0.015)]) if kind == "xy" else rng.uniform(0.06, 0.15)
    angle = rng.uniform(40, 65)
    return [Microphone(-half, 90 + angle), Microphone(half, 90 - angle)]


def simulated_rooms(seeds: Sequence[int], sample_rate: int, size: int, folder: Path) -> list[Room]:
    """`simulate_room` for each seed, kept in the cache folder."""
    return _cached(seeds, f"{sample_rate}-{size}", lambda seed: simulate_room(seed, sample_rate, size), folder)


def training_rooms(count: int, sample_rate: int, folder: Path, first_seed: int = FIRST_TRAINING_SEED) -> list[Room]:
    """So many of `simulate_training_room`, kept in the cache folder."""
    seeds = range(first_seed, first_seed + count)
    return _cached(seeds, f"{sample_rate}-training-2", lambda seed: simulate_training_room(seed, sample_rate), folder)


def held_out_rooms(count: int, sample_rate: int, folder: Path) -> list[Room]:
    """Rooms and arrays like those of training, which no run trains in. Their players are about 40 degrees apart."""
    rooms = training_rooms(count, sample_rate, folder, FIRST_HELD_OUT_SEED)
    return [
        replace(room, conditions=(tuple((n + 2 * k) % N_POSITIONS for k in range(N_POSITIONS)),))
        for n, room in enumerate(rooms)
    ]


def _cached(seeds: Sequence[int], kind: str, make: Callable[[int], Room], folder: Path) -> list[Room]:
    rooms = []
    with cache.lock(folder):
        for seed in track_progress(seeds, "Simulating rooms"):
            path = folder / f"rooms-v{cache.FORMAT_VERSION}" / f"{kind}-{seed}.npy"
            try:
                room = _room(seed, torch.from_numpy(np.load(path)))
            except (OSError, ValueError, EOFError):
                room = make(seed)
                with files.staged_file(path) as partial:
                    np.save(partial, room.responses.numpy())
            rooms.append(room)
    return rooms


def _room(seed: int, responses: Tensor) -> Room:
    return Room(f"simulated-{seed}", responses, (tuple(range(len(responses))),))


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _ears(responses: Tensor, sample_rate: int) -> Tensor:
    """A spherical head's shadow (Brown and Duda 1998): an ear is an omni in the bass and a cardioid in the treble."""
    n_taps = responses.shape[-1]
    omni, cardioid = torch.fft.rfft(responses, 2 * n_taps).chunk(2, 1)
    slope = 1j * torch.fft.rfftfreq(2 * n_taps, 1 / sample_rate) * torch.pi * HEAD_RADIUS / SPEED_OF_SOUND
    return torch.fft.irfft((omni + slope * (0.1 * omni + 1.8 * cardioid)) / (1 + slope))[..., :n_taps]


def _damp_treble(responses: Tensor, sample_rate: int, decibels_per_second: float) -> Tensor:
    """Makes the reverberation decay faster with frequency, by `decibels_per_second` at 8 kHz, as air and walls do."""
    n_taps = responses.shape[-1]
    spectra = torch.fft.rfft(responses, 2 * n_taps)
    frequencies = np.fft.rfftfreq(2 * n_taps, 1 / sample_rate)
    seconds = torch.arange(n_taps) / sample_rate
    damped = torch.zeros_like(responses)
    for centre, peak in zip(OCTAVES, np.eye(len(OCTAVES)), strict=True):
        band = torch.from_numpy(np.interp(frequencies, OCTAVES, peak)).float()
        decay = 10 ** (-decibels_per_second * (centre - OCTAVES[0]) / 7500 * seconds / 20)
        damped += torch.fft.irfft(spectra * band)[..., :n_taps] * decay
    return damped
