"""How the players of a training scene reach its microphones: an array in the room, or close microphones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm.data import kits
from lightning_posm.data.effects import equalise, gain_between, reverberation_of
from lightning_posm.data.rooms import Room, convolve, unit_gain
from lightning_posm.names import DRUMS

BLEED_DB, OWN_ROOM_DB = (-22, 8), (-28, -8)  # in a close microphone, against its own player's direct sound
DIRECT_INPUTS, DRY, DIFFUSE = 0.12, 0.2, 0.4  # shares of the tracks: with no bleed, no room, and no direct bleed
KIT_BLEED_DB = (-26, -2)  # of a drum in another drum's microphone


@dataclass(frozen=True)
class Player:
    """What one instrument plays."""

    source: int  # the index of its name. A player without a name has the index after the last
    parts: Tensor  # (parts, samples), each from a place of its own. A point source has one
    recorded: Tensor | None = None  # (kits.N_CHANNELS, samples): a real kit's images, used where they can be


def array_images(players: Sequence[Player], room: Room, n_mics: int, rng: np.random.Generator) -> Tensor:
    """(players, mics, samples). A player's parts come from neighbouring positions, as far as the room has any left."""
    order, mics = (rng.permutation(size).tolist() for size in room.responses.shape[:2])
    responses = unit_gain(room.responses[:, mics[:n_mics]])
    free, images = order[len(players) :], []
    for player, position in zip(players, order, strict=False):
        if player.recorded is not None and n_mics <= 4:
            heard = player.recorded[_distant_channels(n_mics, rng)]
            images.append(heard / (heard.std(1, keepdim=True) + 1e-20) * player.parts.sum(0).std())
            continue
        places = [position, *sorted(free, key=lambda other: abs(other - position))[: len(player.parts) - 1]]
        free = [other for other in free if other not in places]
        places = [places[n % len(places)] for n in range(len(player.parts))]
        images.append(convolve(player.parts, responses[places]).sum(0))
    return torch.stack(images)


def close_images(
    players: Sequence[Player], tracks: Sequence[int], room: Room, sample_rate: int, rng: np.random.Generator
) -> Tensor:
    """(players, tracks, samples). Each track is on the source with its index, and hears the others through the room."""
    paths = _paths(room)
    amounts = [0.0 if rng.random() < DIRECT_INPUTS else gain_between(BLEED_DB, rng) for _ in tracks]
    images = []
    for player in players:
        own = [player.source == source for source in tracks]
        gains = torch.tensor(
            [
                1.0 if is_own else amount * gain_between((-12, 0), rng)
                for is_own, amount in zip(own, amounts, strict=True)
            ]
        )
        if player.recorded is not None:
            heard = player.recorded[_channels_on_stage(own, rng)]
            heard = heard / (heard.std(1, keepdim=True) + 1e-20) * player.parts.sum(0).std()
        else:
            responses = [[_path(paths, is_own, sample_rate, rng) for is_own in own] for _ in player.parts]
            heard = _mix_down(player.parts, responses, rng if sum(own) > 1 else None)
        images.append(heard * gains[:, None])
    return torch.stack(images)


def kit_images(drums: Tensor, room: Room, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """A beat (drums, channels, samples) on a microphone for each drum but the last, and two overheads.

    A multichannel kit keeps its real bleed, at other levels. For a mono kit the bleed is simulated.
    """
    n_close = len(drums) - 1
    if drums.shape[1] == kits.N_CHANNELS:
        return _with_other_bleed(drums[:, : n_close + 2], rng)
    paths, images = _paths(room), []
    amounts = [gain_between(KIT_BLEED_DB, rng) for _ in range(n_close)]
    for drum, played in enumerate(drums):
        responses = []
        for mic in range(n_close + 2):
            response = _path(paths, True, sample_rate, rng)
            if mic != drum:
                response = response.roll(int(rng.uniform(0.001, 0.005) * sample_rate))
                response = response + gain_between((-14, 2), rng) * _path(paths, False, sample_rate, rng)
            if mic != drum and mic < n_close:
                response = response + _resonance(drums[mic, 0], len(response), rng)
                response = response * amounts[mic] * gain_between((-8, 5), rng)
            responses.append(response)
        images.append(_mix_down(played, [responses], rng))
    return torch.stack(images)


def _with_other_bleed(images: Tensor, rng: np.random.Generator) -> Tensor:
    """A real kit's images, with each close microphone's bleed brought to a random level, as on another kit."""
    images = images * torch.from_numpy(10 ** (rng.normal(0, 4, (*images.shape[:2], 1)) / 20)).float()
    for mic in range(len(DRUMS) - 1):
        own = images[mic, mic].clone()
        if own.any() and rng.random() < 0.8:
            images[:, mic] *= gain_between(KIT_BLEED_DB, rng) * own.std() / (images[:, mic].sum(0) - own).std()
            images[mic, mic] = own
    return images


def _distant_channels(count: int, rng: np.random.Generator) -> list[int]:
    """Of a real kit: its far pair, its overheads, or any of those four."""
    pairs = [kits.FAR, kits.FAR, kits.OVERHEADS, kits.FAR + kits.OVERHEADS]
    return rng.permutation(pairs[rng.integers(len(pairs)) if count == 2 else -1])[:count].tolist()


def _channels_on_stage(own: Sequence[bool], rng: np.random.Generator) -> list[int]:
    """For each track, a channel of a real kit: a near one if the track is the kit's `own`, or else a distant one."""
    setups = {1: kits.OVERHEADS, 2: kits.OVERHEADS, 3: [0, 1, kits.OVERHEADS[0]]}
    near = iter(rng.permutation(setups.get(sum(own), range(6))))
    distant = [*kits.FAR, *kits.FAR, *kits.OVERHEADS]
    return [int(next(near) if is_own else rng.choice(distant)) for is_own in own]


def _paths(room: Room) -> Tensor:
    """All of a room's responses (paths, taps), each of unit gain."""
    return unit_gain(room.responses.flatten(0, 1)[:, None])[:, 0]


def _path(paths: Tensor, is_own: bool, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """The response from a player to their own close microphone, or to another player's."""
    path = paths[rng.integers(len(paths))]
    if is_own:
        path = path * (0.0 if rng.random() < DRY else gain_between(OWN_ROOM_DB, rng))
        path[0] += 1
    elif rng.random() < DIFFUSE:
        path = reverberation_of(path, sample_rate)
        path = path / (path.norm() + 1e-12)
    return path


def _resonance(own_drum: Tensor, n_taps: int, rng: np.random.Generator) -> Tensor:
    """A drum rings when its neighbours are struck. The start of its own hit serves as that response."""
    start = int((own_drum.abs() > 0.1 * own_drum.abs().max()).int().argmax())
    ring = torch.nn.functional.pad(own_drum[start : start + n_taps], (0, n_taps))[:n_taps] * torch.linspace(
        1, 0, n_taps
    )
    return ring * gain_between((-6, 16), rng) / (torch.fft.rfft(ring).abs().max() + 1e-12)


def _mix_down(parts: Tensor, responses: Sequence[Sequence[Tensor]], rng: np.random.Generator | None) -> Tensor:
    """(tracks, samples) of `parts` through responses [part][track]. With `rng`, each path has its own equalisation."""
    size = next_fast_len(parts.shape[-1] + len(responses[0][0]), real=True)
    total = torch.zeros(len(responses[0]), size // 2 + 1, dtype=torch.complex64)
    for spectrum, of_part in zip(torch.fft.rfft(parts, size), responses, strict=True):
        for track, response in zip(total, of_part, strict=True):
            heard = spectrum * torch.fft.rfft(response, size)
            track += heard if rng is None else equalise(heard, 7, rng)
    return torch.fft.irfft(total, size)[:, : parts.shape[-1]]
