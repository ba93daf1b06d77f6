"""The audio of a batch's scenes, made from their plan on the training device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_posm.bss.tensors import upload
from lightning_posm.data import effects
from lightning_posm.data.effects import gain_between
from lightning_posm.data.kits import OVERHEADS, Kit
from lightning_posm.data.microphones import Players, Stage
from lightning_posm.data.sampling import Excerpts
from lightning_posm.names import DRUMS

NOISE_DB = (-40, -10)
MOMENTS = np.linspace(0, 1, 256)  # Players stop and start at these shares of a scene's length.


class Player(NamedTuple):
    scene: int
    source: int  # the index of its name. A stranger's is one past the last
    instrument: str
    gain: float = 1.0
    n_parts: int = 1
    plays_the_kit: bool = False
    plays: np.ndarray = np.ones(len(MOMENTS), bool)
    sway: float = 0.0  # metres either way


@dataclass(frozen=True)
class ScenePlan:
    """Scenes with the same names and microphones."""

    sources: list[str]
    rooms: np.ndarray
    players: list[Player]
    excerpts: Excerpts  # one for each player
    kit: int  # the index of the kit that any beats are played on
    n_mics: int
    tracks: list[int] | None = None  # with close microphones, the index of the source that each is on
    kit_mics: Sequence[int] = ()  # of a kit whose drums are the first sources. They are the first tracks


def images_of(plan: ScenePlan, stems: Tensor, kit: Kit | None, stage: Stage) -> tuple[Tensor, Tensor]:
    """The sources' images (scenes, sources, mics, samples), and those of the players without a name."""
    slots = stems.new_zeros(len(plan.rooms), len(plan.sources) + 1, plan.n_mics, stems.shape[1])
    if plan.players:
        players = _played(plan, stems, kit, stage)
        heard = stage.close_images(players, plan.tracks) if plan.tracks else stage.array_images(players, plan.n_mics)
        slots.flatten(0, 1).index_add_(0, upload(players.scenes * slots.shape[1] + players.sources, slots), heard)
    if kit and plan.kit_mics:
        _add_split_kit(slots[:, :-1], plan, kit, stage)
    return slots[:, :-1], slots[:, -1]


def noise_of(
    images: Tensor, noise: Tensor, tracks: list[int] | None, stage: Stage, diffuse: float, noisy: float, lossy: float
) -> Tensor:
    """All that the microphones hear beside `images`, added to `noise`.

    Args:
        diffuse: The chance that close microphones' bleed drifts in phase. What it differs by counts as noise.
        noisy: The chance of noise from all around.
        lossy: The chance that an array's mixture has been through a lossy codec.
    """
    rng, rate, clean = stage.rng, stage.sample_rate, images.sum(1)
    is_diffuse, is_noisy, is_lossy = rng.random((3, len(images))) < [[diffuse], [noisy], [0 if tracks else lossy]]
    if tracks and is_diffuse.any():
        bleed = clean - own_images(images, tracks)
        noise = noise + (effects.on_some(bleed, is_diffuse, lambda each: effects.decorrelate(each, rate, rng)) - bleed)
    if is_noisy.any():
        heard = _rows(clean, is_noisy)
        level = 0.3 * effects.rms(heard) if tracks else effects.rms(heard, (1, 2))
        level = level * upload(gain_between(NOISE_DB, rng, len(heard), 1, 1), heard)
        noise = effects.on_some(noise, is_noisy, lambda each: each + level * stage.noise(is_noisy, *each.shape[1:]))
    return effects.on_some(noise, is_lossy, lambda each: _coded(each, _rows(clean, is_lossy), rate, rng))


def own_images(images: Tensor, tracks: Sequence[int]) -> Tensor:
    """Each close track's own source, out of images (batch, sources, tracks, samples)."""
    return torch.stack([images[:, source, track] for track, source in enumerate(tracks)], 1)


def _played(plan: ScenePlan, stems: Tensor, kit: Kit | None, stage: Stage) -> Players:
    """Each player's stem as a point source, as a wide one, or replaced by a beat at its level."""
    rng = stage.rng
    scenes, sources, instruments, gains, n_parts, is_kit, plays, sways = map(np.array, zip(*plan.players, strict=True))
    envelopes = upload(gains[:, None] * (plays[:, :1] if plays.all() else plays), stems)
    envelopes = envelopes if plays.all() else effects.stretched(envelopes, stems.shape[1])
    is_wide, recorded = (n_parts > 1) & ~is_kit, None
    is_recorded = is_kit & bool(kit and kit.is_multichannel and (plan.tracks or plan.n_mics <= 4))
    n_parts[is_recorded] = 1
    owners = np.repeat(np.arange(len(stems)), n_parts)
    parts = stems[upload(owners, stems)]
    if is_wide.any():
        leads = rng.uniform(0, 5, is_wide.sum()) * (instruments[is_wide] != "drums")
        wide = effects.split_smoothly(_rows(stems, is_wide), n_parts[is_wide], leads, stage.sample_rate, rng)
        parts.index_copy_(0, upload(np.flatnonzero(is_wide[owners]), stems), wide)
    if kit and is_kit.any():
        beats = kit.play(int(is_kit.sum()), stems.shape[1], rng)
        levels = effects.rms(_rows(stems, is_kit))[:, None]
        if is_recorded.any():
            recorded = effects.at_unit_level(beats.sum(1)) * levels * _rows(envelopes, is_kit)[:, None]
        else:
            drums = _at_level_together(beats[:, :, OVERHEADS[0] if beats.shape[2] > 1 else 0], levels)
            parts.index_copy_(0, upload(np.flatnonzero(is_kit[owners]), stems), drums.flatten(0, 1))
    parts *= envelopes[upload(owners, stems)]
    return Players(scenes, sources, n_parts, parts, is_recorded, recorded, sways)


def _add_split_kit(images: Tensor, plan: ScenePlan, kit: Kit, stage: Stage) -> None:
    """Fills in the drums' images, and lowers the other players in the kit's microphones."""
    assert plan.tracks
    rng, n_scenes, n_mics = stage.rng, len(images), len(plan.kit_mics)
    beats = kit.play(n_scenes, images.shape[-1], rng)
    if plan.sources.count("tom") > 1:
        tom = DRUMS.index("tom")
        toms = kit.play(n_scenes, images.shape[-1], rng)[:, tom, None]
        beats = torch.cat([beats[:, :tom], toms, beats[:, tom:]], 1)
    n_drums = beats.shape[1]
    images[:, :n_drums, :n_mics] = _at_level_together(stage.kit_images(beats)[:, :, upload(plan.kit_mics, beats)], 0.1)
    if plan.players:
        images[:, n_drums:, :n_mics].mul_(upload(gain_between((-20, 0), rng, n_scenes, 1, 1, 1), images))
        scenes, drums = np.divmod(np.arange(n_scenes * n_drums), n_drums)
        parts = _at_level_together(beats[:, :, -1], 0.1).flatten(0, 1)
        distant = Players(scenes, drums, np.ones_like(drums), parts, np.zeros(len(drums), bool), None, 0 * drums)
        images[:, :n_drums, n_mics:] = stage.close_images(distant, plan.tracks[n_mics:]).unflatten(0, (n_scenes, -1))


def _rows(values: Tensor, is_chosen: np.ndarray) -> Tensor:
    return values[upload(np.flatnonzero(is_chosen), values)]


def _at_level_together(drums: Tensor, level: Tensor | float) -> Tensor:
    """(beats, drums, ..., samples), scaled so that each beat's sum has this level."""
    return drums * (level / (effects.rms(drums.sum(1, keepdim=True)) + 1e-20))


def _coded(noise: Tensor, clean: Tensor, sample_rate: int, rng: np.random.Generator) -> Tensor:
    return effects.coded(clean + noise, sample_rate, rng) - clean
