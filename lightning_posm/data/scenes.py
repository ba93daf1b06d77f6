"""Multichannel training mixtures: any line-up, wide sources, drum kits, noise, a quiet player and silences."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_posm.data import effects, microphones
from lightning_posm.data.corpus import overlap
from lightning_posm.data.effects import gain_between
from lightning_posm.data.kits import OVERHEADS, Kit
from lightning_posm.data.microphones import Player
from lightning_posm.data.rooms import Room, unit_gain
from lightning_posm.data.training_batches import TrainingBatches
from lightning_posm.errors import require
from lightning_posm.names import DRUMS, OTHER, PART_OF_OTHER, REST

log = logging.getLogger(__name__)

RARER = {"guitar": 0.7, "piano": 0.5, OTHER: 0.6}  # than the paper's three
FREQUENT = 3.0  # the factor on a frequent instrument's weight, when a mixture's players are drawn
WIDER = {"drums": 2.5, "piano": 1.5, "bass": 0.5}  # factors on the share of wide sources
TOM, SECOND_TOMS = DRUMS.index("tom"), 0.35  # the share of split mono kits that have two
QUIET_DB, STRANGER_DB, NOISE_DB = (-20, -8), (-22, -8), (-40, -10)


@dataclass(frozen=True)
class Scenes:
    """What training mixtures hold. The first three options take turns. Those from `rest` on are probabilities.

    Args:
        layouts: Pairs of [named sources, microphones].
        close: Numbers of players who have close microphones.
        split_kits: Numbers of players beside a drum kit whose drums are the sources, on close microphones.
        frequent: Instruments that play in more of the scenes than the others do.
        rest: The last name is `rest`: one to three players, each in a place of their own.
        twins: Two players have the same instrument.
        strangers: A quiet player has no name, and counts as noise.
        noise: There is noise from all around, and in each microphone.
        quiet: One player is 8 to 20 dB down.
        silences: One player stops for part of the time, or now and then for all of it.
        wide: A player is spread over several places, and may have several close microphones. Drums are more often.
            Bleed is then also diffuse in the treble.
        kits: The drums are a beat on one of `data.kits`, in place of a stem.
        absent: Of more names than microphones, some don't play at all.
        lossy: The mixture has been through a lossy codec.
    """

    layouts: tuple[tuple[int, int], ...] = ((2, 2), (3, 2), (4, 2), (3, 3))
    close: tuple[int, ...] = ()
    rest: float = 0.15
    twins: float = 0.05
    strangers: float = 0.08
    noise: float = 0.3
    quiet: float = 0.2
    silences: float = 0.25
    wide: float = 0.0
    kits: float = 0.0
    absent: float = 0.0
    lossy: float = 0.0
    split_kits: tuple[int, ...] = ()
    frequent: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require(self.layouts or self.close or self.split_kits, "Give some layouts, close or split_kits.")
        require(
            all(2 <= number <= 5 for layout in self.layouts for number in layout),
            f"layouts must be pairs of 2 to 5 sources and microphones, not {self.layouts}.",
        )
        require(all(2 <= count <= 8 for count in self.close), f"close must be numbers from 2 to 8, not {self.close}.")
        require(all(0 <= n <= 3 for n in self.split_kits), f"split_kits must be from 0 to 3, not {self.split_kits}.")
        for name in (field.name for field in fields(self) if field.type is float):
            require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1, not {getattr(self, name)}.")


PLAIN = Scenes(rest=0, twins=0, strangers=0, noise=0, quiet=0, silences=0)


class Scene(NamedTuple):
    """One mixture: the sum of its images and its noise."""

    sources: list[str]
    images: Tensor  # (sources, mics, samples)
    noise: Tensor  # (mics, samples)
    tracks: list[int] | None = None  # with close microphones, the index of the source that each is on


@dataclass
class SceneBatches(TrainingBatches):
    """Multichannel examples, in the format that docs/training.md describes.

    Without `groups`, each of a batch's examples is one scene with a line-up of its own. With them, a batch has an
    example of `batch_size` scenes for every group, and for one of the `extra_groups`.
    """

    instruments: Sequence[str]  # that may be named
    scenes: Scenes
    sample_rate: int
    kits: Sequence[Kit] = ()
    groups: Sequence[Sequence[str]] = ()
    extra_groups: Sequence[Sequence[str]] = ()
    featured: Sequence[str] = ()  # every line-up has one or more of these

    def examples(self, rng: np.random.Generator, number: int = 0) -> list[dict[str, Any]]:
        if not self.groups:
            first = number * self.batch_size
            return [_example([self._take_turn(turn, rng)]) for turn in range(first, first + self.batch_size)]
        extra = [self.extra_groups[int(rng.integers(len(self.extra_groups)))]] if self.extra_groups else []
        orders = [rng.permutation(group).tolist() for group in (*self.groups, *extra)]
        return [_example([self._in_array(names, len(names), rng) for _ in range(self.batch_size)]) for names in orders]

    def _take_turn(self, turn: int, rng: np.random.Generator) -> Scene:
        """The kinds of scene take turns, so that all ranks have as much work in a step and none waits for another."""
        layouts, close, split_kits = self.scenes.layouts, self.scenes.close, self.scenes.split_kits
        turn %= len(layouts) + len(close) + len(split_kits)
        if turn < len(layouts):
            n_sources, n_mics = layouts[turn]
            return self._in_array(self._names(n_sources, rng), n_mics, rng)
        if turn < len(layouts) + len(close):
            return self._close(self._names(close[turn - len(layouts)], rng), rng)
        return self._split_kit(split_kits[turn - len(layouts) - len(close)], rng)

    def _in_array(self, names: list[str], n_mics: int, rng: np.random.Generator) -> Scene:
        room = self.room(rng, len(names), n_mics)
        players = self._players(names, len(room.responses), rng)
        if len(names) > n_mics and rng.random() < self.scenes.absent:
            playing = rng.permutation(len(names))[: rng.integers(2, len(names))]
            players = [player for player in players if player.source in playing]
        images = _by_source(microphones.array_images(players, room, n_mics, rng), players, len(names))
        scene = self._with_noise(Scene(names, images[:-1], images[-1]), room, rng)
        if rng.random() < self.scenes.lossy:
            error = effects.coding_error(scene.images.sum(0) + scene.noise, self.sample_rate, rng)
            return scene._replace(noise=scene.noise + error)
        return scene

    def _close(self, names: list[str], rng: np.random.Generator) -> Scene:
        room = self.room(rng, len(names), 2)
        players = self._players(names, len(room.responses), rng)
        most_mics = [len(player.parts) for player in players[: len(names)]]
        tracks = [n for n, most in enumerate(most_mics) for _ in range(rng.integers(min(most, 4)) + 1)]
        images = _by_source(microphones.close_images(players, tracks, room, self.sample_rate, rng), players, len(names))
        return self._on_stage(Scene(names, images[:-1], images[-1], tracks), room, rng)

    def _split_kit(self, n_others: int, rng: np.random.Generator) -> Scene:
        """A kit's close microphones and overheads, of which some may be missing, and a track for each other player."""
        room = self.room(rng, n_others + 1, 2)
        kit, drums = self._kit(rng), list(DRUMS)
        beat = kit.play(self.sampler.n_samples, rng)
        if not kit.is_multichannel and rng.random() < SECOND_TOMS:
            drums.insert(TOM, "tom")
            beat = torch.cat([beat[:TOM], kit.play(self.sampler.n_samples, rng)[TOM, None], beat[TOM:]])
        mics = [mic for mic in range(len(drums) + 1) if mic < 2 or rng.random() < 0.8]
        of_kit = microphones.kit_images(beat, room, self.sample_rate, rng)[:, mics]
        tracks = [min(mic, len(drums) - 1) for mic in mics] + [len(drums) + n for n in range(n_others)]
        images = of_kit.new_zeros(len(drums) + n_others, len(tracks), of_kit.shape[-1])
        kit_part, others_part = images.tensor_split([len(drums)])
        kit_part[:, : len(mics)] = 0.1 * of_kit / (of_kit.sum(0).std(1, keepdim=True) + 1e-20)
        names = rng.choice([name for name in self.instruments if name != "drums"], n_others).tolist()
        if names:
            others = [Player(len(drums) + n, stem[None]) for n, stem in enumerate(self.sampler.draw(names, rng))]
            others_part[:] = microphones.close_images(others, tracks, room, self.sample_rate, rng)
            others_part[:, : len(mics)] *= gain_between((-20, 0), rng)
            distant = [Player(n, drum) for n, drum in enumerate(beat[:, -1:] * (0.1 / beat[:, -1].sum(0).std()))]
            kit_part[:, len(mics) :] = microphones.close_images(
                distant, tracks[len(mics) :], room, self.sample_rate, rng
            )
        return self._on_stage(Scene([*drums, *names], images, torch.zeros_like(images[0]), tracks), room, rng)

    def _on_stage(self, scene: Scene, room: Room, rng: np.random.Generator) -> Scene:
        """Bleed that no fixed filter can predict is as common as wide drums. What it differs by counts as noise."""
        assert scene.tracks
        if rng.random() < self.scenes.wide * WIDER["drums"]:
            bleed = scene.images.sum(0) - scene.images[scene.tracks, range(len(scene.tracks))]
            scene = scene._replace(noise=scene.noise + effects.decorrelate(bleed, self.sample_rate, rng) - bleed)
        return self._with_noise(scene, room, rng)

    def _with_noise(self, scene: Scene, room: Room, rng: np.random.Generator) -> Scene:
        if rng.random() >= self.scenes.noise:
            return scene
        n_mics, n_samples = scene.noise.shape
        mixture = scene.images.sum(0)
        level = mixture.std() if scene.tracks is None else 0.3 * mixture.std(1, keepdim=True)
        mics = np.resize(rng.permutation(room.responses.shape[1]), n_mics).tolist()
        responses = unit_gain(room.responses[rng.permutation(len(room.responses))[:4].tolist()][:, mics])
        noise = effects.ambient_noise(responses, n_samples, self.sample_rate, rng)
        return scene._replace(noise=scene.noise + noise * level * gain_between(NOISE_DB, rng))

    def _names(self, count: int, rng: np.random.Generator) -> list[str]:
        weights = np.array([RARER.get(name, 1.0) for name in self.instruments])
        weights[np.isin(self.instruments, self.scenes.frequent)] *= FREQUENT
        names = (
            rng.permutation(self.featured)[: rng.integers(min(count, len(self.featured))) + 1].tolist()
            if self.featured
            else []
        )
        for name in rng.choice(self.instruments, len(weights), False, weights / weights.sum()).tolist():
            if len(names) < count and not any(overlap(name, other) for other in names):
                names.append(name)
        names += rng.choice(names, count - len(names)).tolist()
        if rng.random() < self.scenes.twins:
            names[1] = names[0] = (
                "guitar" if "guitar" in names and not self.featured and rng.random() < 0.7 else names[0]
            )
        if rng.random() < self.scenes.rest and self._unnamed(names[:-1]):
            names[-1] = REST
        return rng.permutation(names).tolist()

    def _unnamed(self, names: Sequence[str]) -> list[str]:
        """The corpus's instruments that none of `names` stands for."""
        return [each for each in self.sampler.sources if not any(overlap(each, name) for name in names)]

    def _line_up(self, names: list[str], rng: np.random.Generator) -> list[tuple[str, int]]:
        """Who plays: the instrument to draw, and the index of its name. A stranger's is one past the last."""
        unnamed = rng.permutation(self._unnamed(names)).tolist()
        stand_ins = [each for each in unnamed if each in PART_OF_OTHER and OTHER in names and not self.groups]
        outsiders = [each for each in unnamed if each not in stand_ins]
        line_up = [(name, source) for source, name in enumerate(names)]
        for source, name in enumerate(names):
            if name == OTHER and stand_ins and rng.random() < 0.3:
                line_up[source] = (stand_ins[0], source)
            elif name == REST:
                band = outsiders or unnamed
                line_up[source] = (band[0], source)
                line_up += [(each, source) for each in band[1 : rng.choice([1, 2, 3, 3])] if not overlap(each, band[0])]
        if REST not in names and outsiders and rng.random() < self.scenes.strangers:
            line_up.append((outsiders[0], len(names)))
        return line_up

    def _players(self, names: list[str], n_positions: int, rng: np.random.Generator) -> list[Player]:
        instruments, sources = zip(*self._line_up(names, rng)[:n_positions], strict=True)
        stems = self.sampler.draw(instruments, rng)
        gains = torch.ones(len(stems), 1)
        gains[torch.tensor(sources) == len(names)] *= gain_between(STRANGER_DB, rng)
        if rng.random() < self.scenes.quiet:
            gains[torch.tensor(sources) == rng.integers(len(names))] *= gain_between(QUIET_DB, rng)
        players = [self._player(*each, rng) for each in zip(instruments, sources, stems * gains, strict=True)]
        if rng.random() < self.scenes.silences:
            n = int(rng.integers(len(players)))
            envelope, player = effects.pause(stems.shape[-1], may_last=len(names) > 2, rng=rng), players[n]
            recorded = None if player.recorded is None else player.recorded * envelope
            players[n] = replace(player, parts=player.parts * envelope, recorded=recorded)
        return players

    def _player(self, instrument: str, source: int, stem: Tensor, rng: np.random.Generator) -> Player:
        """A point source that plays `stem`, a wide one, or a kit at its level."""
        if instrument == "drums" and self.kits and rng.random() < self.scenes.kits:
            kit = self._kit(rng)
            beat = kit.play(len(stem), rng)
            parts = beat[:, OVERHEADS[0] if kit.is_multichannel else 0]
            parts = parts * (stem.std() / (parts.sum(0).std() + 1e-20))
            return Player(source, parts, beat.sum(0) if kit.is_multichannel else None)
        if rng.random() >= self.scenes.wide * WIDER.get(instrument, 1.0):
            return Player(source, stem[None])
        n_parts, lead = (int(rng.integers(3, 5)), 0.0) if instrument == "drums" else (2, rng.uniform(0, 5))
        return Player(source, effects.split_smoothly(stem, n_parts, self.sample_rate, rng, lead))

    def _kit(self, rng: np.random.Generator) -> Kit:
        """Multichannel kits have real bleed, and are drawn two times in five however few they are."""
        real = rng.random() < 0.4
        kits = [kit for kit in self.kits if kit.is_multichannel == real] or self.kits
        return kits[int(rng.integers(len(kits)))]


def check_scenes(scenes: Scenes, rooms: Sequence[Room], kits: Sequence[Kit], instruments: Sequence[str]) -> None:
    for name in (name for name in scenes.frequent if name not in instruments):
        log.warning("data.scenes.frequent has %r, which is none of this run's instruments. It has no effect.", name)
    require(kits or not scenes.split_kits, "data.scenes.split_kits needs drum kits. Give their folder as data.kits.")
    close = [*scenes.close, *(count + 1 for count in scenes.split_kits)]
    for n_sources, n_mics in (*scenes.layouts, *((count, 2) for count in close)):
        require(
            any(room.holds(n_sources, n_mics) for room in rooms),
            f"No training room has {n_sources} positions and {n_mics} microphones. Raise simulated_rooms.",
        )


def _by_source(images: Tensor, players: Sequence[Player], n_sources: int) -> Tensor:
    """The players' images added up for each source, and last those of players without a name."""
    sources = torch.tensor([player.source for player in players])
    return images.new_zeros(n_sources + 1, *images.shape[1:]).index_add_(0, sources, images)


def _example(scenes: Sequence[Scene]) -> dict[str, Any]:
    """Of scenes with the same sources and microphones."""
    return {
        "sources": scenes[0].sources,
        "images": torch.stack([scene.images for scene in scenes]),
        "noise": torch.stack([scene.noise for scene in scenes]),
        "tracks": scenes[0].tracks,
    }
