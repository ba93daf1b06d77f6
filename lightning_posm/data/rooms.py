"""Room impulse responses, and reading measured ones: RWCP files or multichannel audio files."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm import audio
from lightning_posm.bss.tensors import upload
from lightning_posm.errors import require

RWCP_RATE = 48000
RWCP_MICS = (21, 23, 25, 22, 24)  # in order of use
RWCP_CONDITIONS = ((50, 130, 90, 10, 170), (50, 110, 150, 130, 10))  # source angles, in order of use


@dataclass(frozen=True)
class Room:
    name: str
    responses: Tensor  # (positions, mics, taps)
    conditions: tuple[tuple[int, ...], ...]  # for evaluation: each gives the sources their positions in turn

    def check(self, n_sources: int, n_mics: int) -> None:
        n_positions, available = self.responses.shape[:2]
        require(
            n_positions >= n_sources and available >= n_mics,
            f"The room {self.name} has {n_positions} positions and {available} channels, too few for "
            f"{n_sources} sources on {n_mics} microphones. Use fewer sources or another room.",
        )


class TrainingRooms:
    """The responses of many rooms in one tensor, from which a batch takes all that it needs at once.

    Args:
        measured_share: How often a measured room is chosen, where there are both kinds.
    """

    def __init__(self, simulated: Sequence[Room], measured: Sequence[Room], measured_share: float) -> None:
        rooms = [*simulated, *measured]
        self.is_measured, self.measured_share = np.arange(len(rooms)) >= len(simulated), measured_share
        shapes = np.array([room.responses.shape for room in rooms], int).reshape(-1, 3)
        self.n_positions, self.n_mics, self.n_taps = shapes.T
        self.offsets, self.longest = np.cumsum([0, *shapes.prod(1)]), int(self.n_taps.max(initial=0))
        self.samples = torch.cat([*(room.responses.flatten() for room in rooms), torch.zeros(self.longest)])

    def to(self, device: torch.device) -> "TrainingRooms":
        moved = copy(self)
        moved.samples = self.samples.to(device)
        return moved

    def holding(self, n_sources: int, n_mics: int) -> np.ndarray:
        """For each room, whether it has so many positions and microphones."""
        return (self.n_positions >= n_sources) & (self.n_mics >= n_mics)

    def choose(self, count: int, n_sources: int, n_mics: int, rng: np.random.Generator) -> np.ndarray:
        """The indices of `count` rooms that are large enough."""
        fits = self.holding(n_sources, n_mics)
        measured, simulated = (np.flatnonzero(fits & kind) for kind in (self.is_measured, ~self.is_measured))
        if not len(measured) or not len(simulated):
            return rng.choice(np.flatnonzero(fits), count)
        return np.where(
            rng.random(count) < self.measured_share, *(rng.choice(each, count) for each in (measured, simulated))
        )

    def responses(self, rooms: np.ndarray, positions: np.ndarray, mics: np.ndarray) -> Tensor:
        """(..., taps), for indices that broadcast to (...)."""
        n_taps = self.n_taps[rooms]
        starts = self.offsets[rooms] + (positions * self.n_mics[rooms] + mics) * n_taps
        starts, ends = upload(np.stack(np.broadcast_arrays(starts, n_taps)), self.samples)
        taps = torch.arange(self.longest, device=self.samples.device)
        return self.samples.unfold(0, self.longest, 1)[starts] * (taps < ends[..., None])


def some_of(sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(len(sizes), count) random indices below each size, which repeat only where there are too few."""
    keys = rng.random((len(sizes), sizes.max())) + (np.arange(sizes.max()) >= sizes[:, None])
    return np.take_along_axis(keys.argsort(1), np.arange(count) % sizes[:, None], 1)


def convolve(stems: Tensor, responses: Tensor) -> Tensor:
    """Images (sources, mics, samples) of (sources, samples), cut to the stems' length."""
    size = next_fast_len(stems.shape[-1] + responses.shape[-1], real=True)
    product = torch.fft.rfft(stems, size).unsqueeze(-2) * torch.fft.rfft(responses, size)
    return torch.fft.irfft(product, size)[..., : stems.shape[-1]]


def unit_gain(responses: Tensor) -> Tensor:
    """Leave each source's level to its drawn gain, whatever the room and the distance."""
    return responses / (responses[..., :1, :].norm(dim=-1, keepdim=True) + 1e-12)


def load_rooms(folder: Path, sample_rate: int) -> list[Room]:
    """The room in `folder`, or those in its subfolders."""
    require(folder.is_dir(), f"{folder}: no such folder of room responses. Check the path.")
    candidates = [folder, *sorted(path for path in folder.glob("[!.]*") if path.is_dir())]
    rooms = [room for path in candidates if (room := _rwcp(path, sample_rate) or _audio_files(path, sample_rate))]
    require(
        rooms,
        f"{folder} holds no room responses. Expected RWCP files such as imp050.21, "
        "or one multichannel audio file for each source position.",
    )
    return rooms


def _rwcp(folder: Path, sample_rate: int) -> Room | None:
    matches = (re.fullmatch(r"imp(\d+)\.(\d+)", path.name) for path in folder.iterdir())
    paths = {(int(match[1]), int(match[2])): folder / match[0] for match in matches if match}
    if not paths:
        return None
    angles, mics = (sorted(set(values)) for values in zip(*paths, strict=True))
    mics = [mic for mic in RWCP_MICS if mic in mics] if set(RWCP_MICS[:2]) <= set(mics) else mics

    def read(angle: int, mic: int) -> Tensor:
        require((angle, mic) in paths, f"{folder} lacks imp{angle:03d}.{mic}. Copy the room again.")
        response = torch.from_numpy(np.fromfile(paths[angle, mic], "<f4"))
        require(response.any() and response.isfinite().all(), f"{paths[angle, mic]} is damaged. Copy it again.")
        return audio.resample(response, RWCP_RATE, sample_rate)

    conditions = _any_conditions(len(angles))
    if all(set(condition[:2]) <= set(angles) for condition in RWCP_CONDITIONS):
        orders = (dict.fromkeys([*condition, *angles]) for condition in RWCP_CONDITIONS)
        conditions = tuple(tuple(angles.index(angle) for angle in order if angle in angles) for order in orders)
    return Room(folder.resolve().name, stack_responses([[read(a, mic) for mic in mics] for a in angles]), conditions)


def _audio_files(folder: Path, sample_rate: int) -> Room | None:
    positions = [audio.AudioFile(path) for path in audio.list_audio(folder)]
    if not positions:
        return None
    require(
        len({file.n_channels for file in positions}) == 1,
        f"The responses in {folder} differ in their number of channels. Keep one array in a folder.",
    )
    responses = [list(audio.resample(file.read(), file.sample_rate, sample_rate)) for file in positions]
    return Room(folder.resolve().name, stack_responses(responses), _any_conditions(len(positions)))


def _any_conditions(n_positions: int) -> tuple[tuple[int, ...], ...]:
    """The first positions, and the last. Two positions make one condition."""
    forward = tuple(range(n_positions))
    return (forward, forward[::-1]) if n_positions > 2 else (forward,)


def stack_responses(responses: list[list[Tensor]]) -> Tensor:
    """Responses [position][mic] of any lengths as (positions, mics, taps)."""
    flat = pad_sequence([response for position in responses for response in position], batch_first=True)
    return flat.unflatten(0, (len(responses), -1))
