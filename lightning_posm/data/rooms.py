"""Room impulse responses, and reading measured ones: RWCP files or multichannel audio files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm import audio
from lightning_posm.errors import require

RWCP_RATE = 48000
RWCP_MICS = (21, 23, 25, 22, 24)  # in order of use
RWCP_CONDITIONS = ((50, 130, 90, 10, 170), (50, 110, 150, 130, 10))  # source angles, in order of use


@dataclass(frozen=True)
class Room:
    name: str
    responses: Tensor  # (positions, mics, taps)
    conditions: tuple[tuple[int, ...], ...]  # for evaluation: each gives the sources their positions in turn

    def holds(self, n_sources: int, n_mics: int) -> bool:
        return self.responses.shape[0] >= n_sources and self.responses.shape[1] >= n_mics

    def check(self, n_sources: int, n_mics: int) -> None:
        n_positions, available = self.responses.shape[:2]
        require(
            self.holds(n_sources, n_mics),
            f"The room {self.name} has {n_positions} positions and {available} channels, too few for "
            f"{n_sources} sources on {n_mics} microphones. Use fewer sources or another room.",
        )

    def draw(self, n_sources: int, rng: np.random.Generator) -> Tensor:
        """Responses (sources, sources, taps) from random positions to random microphones."""
        positions, mics = (rng.permutation(size)[:n_sources].tolist() for size in self.responses.shape[:2])
        return self.responses[positions][:, mics]


def convolve(stems: Tensor, responses: Tensor) -> Tensor:
    """Images (sources, mics, samples) of (sources, samples), cut to the stems' length."""
    size = next_fast_len(stems.shape[-1] + responses.shape[-1], real=True)
    product = torch.fft.rfft(stems, size).unsqueeze(-2) * torch.fft.rfft(responses, size)
    return torch.fft.irfft(product, size)[..., : stems.shape[-1]]


def unit_gain(responses: Tensor) -> Tensor:
    """Leave each source's level to its drawn gain, whatever the room and the distance."""
    return responses / (responses[:, :1].norm(dim=-1, keepdim=True) + 1e-12)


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
