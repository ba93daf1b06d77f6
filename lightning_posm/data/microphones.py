"""How the players of training scenes reach the microphones: an array in the room, or close microphones.

All scenes of a batch are made together. They have the same microphones, and each has a room of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm.bss.tensors import upload
from lightning_posm.data import effects, kits
from lightning_posm.data.effects import gain_between
from lightning_posm.data.rooms import TrainingRooms, some_of, unit_gain
from lightning_posm.data.swaying import swayed

BLEED_DB, OWN_ROOM_DB = (-22, 8), (-28, -8)  # in a close microphone, against its own player's direct sound
DIRECT_INPUTS, DRY, DIFFUSE = 0.12, 0.2, 0.4  # shares of the tracks: with no bleed, no room, and no direct bleed
KIT_BLEED_DB = (-26, -2)  # of a drum in another drum's microphone
PATH_EQUALISATION = 7.0  # dB. Several microphones on one player each hear another tone.
NOISE_POSITIONS = 4


@dataclass(frozen=True)
class Players:
    """What the players of all scenes play. The arrays have an entry for each player."""

    scenes: np.ndarray
    sources: np.ndarray  # the index of its name. A player without a name has the index after the last
    n_parts: np.ndarray  # each of which sounds from a place of its own. A point source has one
    parts: Tensor  # (parts, samples), player after player
    is_recorded: np.ndarray  # whether it is a multichannel kit, whose own images take the place of its parts
    recorded: Tensor | None  # those images: (such players, kits.N_CHANNELS, samples)
    sways: np.ndarray  # metres either way. A player who sways takes their close microphones along

    @property
    def owners(self) -> np.ndarray:
        """The player of each part."""
        return np.repeat(np.arange(len(self.scenes)), self.n_parts)

    def with_recorded(self, images: Tensor, channels: Sequence[Sequence[int]]) -> Tensor:
        """`images` (players, mics, samples), with these `channels` of each multichannel kit."""
        if self.recorded is None:
            return images
        heard = self.recorded.take_along_dim(upload(np.array(channels)[..., None], images), 1)
        return images.index_copy_(0, upload(np.flatnonzero(self.is_recorded), images), heard)


@dataclass(frozen=True)
class Stage:
    """The rooms of a batch's scenes."""

    rooms: TrainingRooms
    chosen: np.ndarray  # for each scene, the index of its room
    sample_rate: int
    rng: np.random.Generator

    def array_images(self, players: Players, n_mics: int) -> Tensor:
        """(players, mics, samples)."""
        positions = []
        for scene, room in enumerate(self.chosen):
            positions += _positions(players.n_parts[players.scenes == scene], self.rooms.n_positions[room], self.rng)
        scenes, mics = players.scenes[players.owners], some_of(self.rooms.n_mics[self.chosen], n_mics, self.rng)
        responses = self.rooms.responses(self.chosen[scenes, None], np.array(positions)[:, None], mics[scenes])
        images = self._heard(players, unit_gain(responses), players.sways[:, None].repeat(n_mics, 1))
        return players.with_recorded(
            images, [_distant_channels(n_mics, self.rng) for _ in range(players.is_recorded.sum())]
        )

    def close_images(self, players: Players, tracks: Sequence[int]) -> Tensor:
        """(players, tracks, samples). Each track is on the source with its index, and also hears the others."""
        rng, owners, is_own = self.rng, players.owners, players.sources[:, None] == np.array(tracks)
        responses = self._paths(players.scenes[owners], is_own[owners])
        of_player = is_own * players.sways[:, None]
        of_track = (of_player * (players.scenes[:, None] == players.scenes)[..., None]).max(1)
        sways = np.maximum(players.sways[:, None], of_track) * ~is_own
        images = self._heard(players, responses, sways, PATH_EQUALISATION * (is_own.sum(1) > 1))
        channels = [_channels_on_stage(each, rng) for each in is_own[players.is_recorded]]
        images = players.with_recorded(images, channels)
        shape = len(self.chosen), len(tracks)
        amounts = gain_between(BLEED_DB, rng, *shape) * (rng.random(shape) >= DIRECT_INPUTS)
        gains = np.where(is_own, 1, amounts[players.scenes] * gain_between((-12, 0), rng, *is_own.shape))
        return images * upload(gains[..., None], images)

    def kit_images(self, beats: Tensor) -> Tensor:
        """Beats (scenes, drums, channels, samples) on a microphone for each drum but the last, and two overheads.

        A multichannel kit keeps its real bleed, at other levels. For a mono kit the bleed is simulated.
        """
        rng, (n_scenes, n_drums, n_channels, n_samples) = self.rng, beats.shape
        if n_channels == kits.N_CHANNELS:
            return _with_other_bleed(beats[:, :, : n_drums + 1], rng)
        shape, scenes = (n_scenes, n_drums, n_drums + 1), np.repeat(np.arange(n_scenes), n_drums)
        is_other = ~np.eye(*shape[1:], dtype=bool)
        is_bleed = is_other & (np.arange(n_drums + 1) < n_drums - 1)
        near, far = (
            self._paths(scenes, np.full((len(scenes), n_drums + 1), own)).unflatten(0, shape[:2])
            for own in (True, False)
        )
        delays = upload((rng.uniform(0.001, 0.005, shape) * self.sample_rate * is_other).astype(int)[..., None], beats)
        near = near.take_along_dim((torch.arange(near.shape[-1], device=near.device) - delays) % near.shape[-1], -1)
        responses = near + far * upload((gain_between((-14, 2), rng, *shape) * is_other)[..., None], beats)
        amounts = gain_between(KIT_BLEED_DB, rng, n_scenes, 1, n_drums + 1) * gain_between((-8, 5), rng, *shape)
        spectra = _spectra_through(beats[:, :, 0], responses * upload(np.where(is_bleed, amounts, 1)[..., None], beats))
        hertz = torch.linspace(0, self.sample_rate / 2, spectra.shape[-1], device=beats.device)
        ringing = kits.ringing(np.ones((n_scenes, 1, n_drums + 1), bool), hertz, rng)
        spectra *= torch.where(upload(is_bleed[..., None], beats), ringing, 1)
        spectra *= effects.equaliser(PATH_EQUALISATION, shape, spectra, rng)
        return torch.fft.irfft(spectra, _fft_size(beats, responses))[..., :n_samples]

    def noise(self, scenes: np.ndarray, n_mics: int, n_samples: int) -> Tensor:
        """(scenes, mics, samples) at unit level, from all around."""
        rooms = self.chosen[scenes]
        positions = some_of(self.rooms.n_positions[rooms], NOISE_POSITIONS, self.rng)
        mics = some_of(self.rooms.n_mics[rooms], n_mics, self.rng)
        responses = self.rooms.responses(rooms[:, None, None], positions[..., None], mics[:, None])
        return effects.ambient_noise(unit_gain(responses), n_samples, self.sample_rate, self.rng)

    def _heard(self, players: Players, responses: Tensor, sways: np.ndarray, decibels: ArrayLike = 0) -> Tensor:
        """Each player's images through their parts' `responses`.

        Args:
            sways: (players, mics): how far the two move against each other, in metres.
            decibels: For each player, the largest change of tone on the paths that keep still.
        """
        owners, metres = players.owners, sways[players.owners]
        still = responses * upload(metres[..., None] == 0, responses) if metres.any() else responses
        spectra = _spectra_through(players.parts, still)
        if np.any(decibels):
            spectra *= effects.equaliser(np.take(decibels, owners)[:, None, None], spectra.shape[:2], spectra, self.rng)
        if len(owners) > len(players.scenes):
            by_player = spectra.new_zeros(len(players.scenes), *spectra.shape[1:])
            spectra = by_player.index_add_(0, upload(owners, spectra), spectra)
        images = torch.fft.irfft(spectra, _fft_size(players.parts, responses))[..., : players.parts.shape[-1]]
        if metres.any():
            part, mic = metres.nonzero()
            moving = swayed(players.parts, responses, metres, self.sample_rate, self.rng)
            images.index_put_(tuple(upload(np.stack([owners[part], mic]), images)), moving, accumulate=True)
        return images

    def _paths(self, scenes: np.ndarray, is_own: np.ndarray) -> Tensor:
        """Responses (parts, tracks, taps) from each part to its own close microphones, and to the other players'."""
        rng, rooms, shape = self.rng, self.chosen[scenes, None], is_own.shape
        positions, mics = (
            rng.integers(sizes[rooms], size=shape) for sizes in (self.rooms.n_positions, self.rooms.n_mics)
        )
        paths = self.rooms.responses(rooms, positions, mics)
        is_diffuse = upload((~is_own & (rng.random(shape) < DIFFUSE))[..., None], paths)
        paths = torch.where(is_diffuse, effects.reverberation_of(paths, self.sample_rate), paths)
        gains = np.where(is_own, gain_between(OWN_ROOM_DB, rng, *shape) * (rng.random(shape) >= DRY), 1)
        paths *= upload(gains[..., None], paths) / (paths.norm(dim=-1, keepdim=True) + 1e-12)
        paths[..., 0].add_(upload(is_own, paths))
        return paths


def _positions(n_parts: np.ndarray, n_positions: int, rng: np.random.Generator) -> list[int]:
    """For each part of a scene. A player's parts come from neighbouring positions, as far as the room has any left."""
    order = rng.permutation(n_positions).tolist()
    free, positions = order[len(n_parts) :], []
    for count, position in zip(n_parts, order, strict=False):
        places = [position, *sorted(free, key=lambda other: abs(other - position))[: count - 1]]
        free = [other for other in free if other not in places]
        positions += [places[n % len(places)] for n in range(count)]
    return positions


def _with_other_bleed(images: Tensor, rng: np.random.Generator) -> Tensor:
    """A real kit's images, with most close microphones' bleed brought to a random level, as on another kit."""
    n_scenes, n_drums, n_mics, _ = images.shape
    images = images * upload(10 ** (rng.normal(0, 4, (n_scenes, n_drums, n_mics, 1)) / 20), images)
    is_own = upload(np.eye(n_drums, n_mics, dtype=bool)[..., None], images)
    own = (images * is_own).sum(1, keepdim=True)
    own_level, bleed_level = map(effects.rms, (own, images.sum(1, keepdim=True) - own))
    gains = upload(gain_between(KIT_BLEED_DB, rng, n_scenes, 1, n_mics, 1), images) * own_level / (bleed_level + 1e-20)
    is_changed = (rng.random((n_scenes, 1, n_mics)) < 0.8) & (np.arange(n_mics) < n_drums - 1)
    return images * torch.where(upload(is_changed[..., None], images) & ~is_own & (own_level > 0), gains, 1)


def _distant_channels(count: int, rng: np.random.Generator) -> list[int]:
    """A real kit's far pair, its overheads, or any of those four."""
    pairs = [kits.FAR, kits.FAR, kits.OVERHEADS, kits.FAR + kits.OVERHEADS]
    return rng.permutation(pairs[rng.integers(len(pairs)) if count == 2 else -1])[:count].tolist()


def _channels_on_stage(own: np.ndarray, rng: np.random.Generator) -> list[int]:
    """For each track, a channel of a real kit: a near one if the track is the kit's `own`, or else a distant one."""
    setups = {1: kits.OVERHEADS, 2: kits.OVERHEADS, 3: [0, 1, kits.OVERHEADS[0]]}
    near = iter(rng.permutation(setups.get(own.sum(), range(6))))
    distant = [*kits.FAR, *kits.FAR, *kits.OVERHEADS]
    return [int(next(near) if is_own else rng.choice(distant)) for is_own in own]


def _fft_size(parts: Tensor, responses: Tensor) -> int:
    return next_fast_len(parts.shape[-1] + responses.shape[-1], real=True)


def _spectra_through(parts: Tensor, responses: Tensor) -> Tensor:
    size = _fft_size(parts, responses)
    return torch.fft.rfft(responses, size).mul_(torch.fft.rfft(parts, size).unsqueeze(-2))
