"""Who plays in multichannel training mixtures: any line-up, wide sources, drum kits, a quiet player and silences."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lightning_posm.data import scene_audio
from lightning_posm.data.corpus import overlap
from lightning_posm.data.effects import gain_between
from lightning_posm.data.kits import Kit
from lightning_posm.data.microphones import Stage
from lightning_posm.data.rooms import TrainingRooms
from lightning_posm.data.sampling import Excerpts
from lightning_posm.data.scene_audio import MOMENTS, Player, ScenePlan
from lightning_posm.data.training_batches import TrainingBatches
from lightning_posm.errors import require
from lightning_posm.names import DRUMS, OTHER, PART_OF_OTHER, REST, SPEECH, VOCALS

log = logging.getLogger(__name__)

# These weights make an instrument rarer than the paper's three.
RARER = {"guitar": 0.7, "piano": 0.6, OTHER: 0.8, "strings": 0.45, "winds": 0.45}
FREQUENT = 3.0  # the factor on a frequent instrument's weight, when a mixture's players are drawn
WIDER = {"drums": 2.5, "piano": 1.5, "bass": 0.5}  # factors on the share of wide sources
TOM, SECOND_TOMS = DRUMS.index("tom"), 0.35  # the share of split mono kits that have two
QUIET_DB, STRANGER_DB = (-20, -8), (-22, -8)
TURNS = 0.35  # In this share of the scenes with rests, one plays at a time.
SWAY_METRES = (0.02, 0.15)  # either way, for a voice
SWAYING_PLAYERS = 0.5  # This share of the other players sways too, half as far. Drums and pianos stay in place.
PAUSE_REACH = (0.1, 0.35)  # A pause reaches so far either side of its middle, as a share of the scene.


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
        rests: The scene has sections, in each of which only some play. In some such scenes they take turns.
        sway: Singers and talkers sway by up to 15 cm, and some others by less. They hold their close microphones.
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
    rests: float = 0.0
    sway: float = 0.0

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


@dataclass
class SceneBatches(TrainingBatches):
    """Multichannel examples, in the format that docs/training.md describes.

    An example is `batch_size` scenes with the same names and microphones, so that they are separated in one call.
    Without `groups`, a batch has one. With them, it has one for every group, and for one of the `extra_groups`.
    """

    instruments: Sequence[str]  # that may be named
    scenes: Scenes
    kits: Sequence[Kit] = ()
    groups: Sequence[Sequence[str]] = ()
    extra_groups: Sequence[Sequence[str]] = ()
    featured: Sequence[str] = ()  # every line-up has one or more of these

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), kits=[replace(kit, hits=kit.hits.to(device)) for kit in self.kits])

    def draw(self, rng: np.random.Generator, number: int) -> list[ScenePlan]:
        """The kinds of scene take turns, so that all ranks have as much work in a step and none waits for another."""
        if self.groups:
            extra = [self.extra_groups[int(rng.integers(len(self.extra_groups)))]] if self.extra_groups else []
            return [self._in_array(rng.permutation(each).tolist(), len(each), rng) for each in (*self.groups, *extra)]
        layouts, close, split_kits = self.scenes.layouts, self.scenes.close, self.scenes.split_kits
        turn = number % (len(layouts) + len(close) + len(split_kits))
        if turn < len(layouts):
            n_sources, n_mics = layouts[turn]
            return [self._in_array(self._names(n_sources, rng), n_mics, rng)]
        if turn < len(layouts) + len(close):
            return [self._close(self._names(close[turn - len(layouts)], rng), rng)]
        return [self._split_kit(split_kits[turn - len(layouts) - len(close)], rng)]

    def mix(self, plan: ScenePlan, excerpts: Tensor, rng: np.random.Generator) -> list[dict[str, Any]]:
        stems = (
            self.sampler.vary(excerpts, plan.excerpts, rng) if plan.players else excerpts[:, : self.sampler.n_samples]
        )
        stage = Stage(self.rooms, plan.rooms, self.sampler.sample_rate, rng)
        images, strangers = scene_audio.images_of(plan, stems, self.kits[plan.kit] if self.kits else None, stage)
        # Bleed that no fixed filter can predict is as common as wide drums.
        diffuse = self.scenes.wide * WIDER["drums"]
        noise = scene_audio.noise_of(
            images, strangers, plan.tracks, stage, diffuse, self.scenes.noise, self.scenes.lossy
        )
        return [{"sources": plan.sources, "images": images, "noise": noise, "tracks": plan.tracks}]

    def _in_array(self, names: list[str], n_mics: int, rng: np.random.Generator) -> ScenePlan:
        rooms, players = self.rooms.choose(self.batch_size, len(names), n_mics, rng), []
        for scene, room in enumerate(rooms):
            playing: Collection[int] = range(len(names) + 1)
            if len(names) > n_mics and rng.random() < self.scenes.absent:
                playing = rng.permutation(len(names))[: rng.integers(2, len(names))].tolist()
            players += [player for player in self._players(scene, names, room, rng) if player.source in playing]
        return ScenePlan(names, rooms, players, self._excerpts(players, rng), self._kit(rng), n_mics)

    def _close(self, names: list[str], rng: np.random.Generator) -> ScenePlan:
        """A player who is wide in the first scene may have several tracks."""
        rooms = self.rooms.choose(self.batch_size, len(names), 2, rng)
        players = [player for scene, room in enumerate(rooms) for player in self._players(scene, names, room, rng)]
        tracks = [n for n in range(len(names)) for _ in range(rng.integers(min(players[n].n_parts, 4)) + 1)]
        return ScenePlan(names, rooms, players, self._excerpts(players, rng), self._kit(rng), len(tracks), tracks)

    def _split_kit(self, n_others: int, rng: np.random.Generator) -> ScenePlan:
        """A kit's close microphones and overheads, of which some may be missing, and a track for each other player."""
        rooms, kit, drums = self.rooms.choose(self.batch_size, n_others + 1, 2, rng), self._kit(rng), list(DRUMS)
        if not self.kits[kit].is_multichannel and rng.random() < SECOND_TOMS:
            drums.insert(TOM, "tom")
        mics = [mic for mic in range(len(drums) + 1) if mic < 2 or rng.random() < 0.8]
        tracks = [min(mic, len(drums) - 1) for mic in mics] + [len(drums) + n for n in range(n_others)]
        names = rng.choice([name for name in self.instruments if name != "drums"], n_others).tolist()
        players = [Player(scene, len(drums) + n, name) for scene in range(len(rooms)) for n, name in enumerate(names)]
        return ScenePlan([*drums, *names], rooms, players, self._excerpts(players, rng), kit, len(tracks), tracks, mics)

    def _excerpts(self, players: Sequence[Player], rng: np.random.Generator) -> Excerpts:
        line_ups: list[list[int]] = [[] for _ in range(self.batch_size)]
        for player in players:
            line_ups[player.scene].append(self.sampler.sources.index(player.instrument))
        most = max(1, *map(len, line_ups))
        return self.sampler.draw(np.array([each + [-1] * (most - len(each)) for each in line_ups]), rng)

    def _names(self, count: int, rng: np.random.Generator) -> list[str]:
        weights = np.array(
            [RARER.get(name, 1.0) * FREQUENT ** (name in self.scenes.frequent) for name in self.instruments]
        )
        names = (
            rng.permutation(self.featured)[: rng.integers(min(count, len(self.featured))) + 1].tolist()
            if self.featured
            else []
        )
        arrivals = rng.exponential(1 / weights)  # Their order is a draw by weight, without replacement.
        for name in (self.instruments[n] for n in arrivals.argsort()):
            if len(names) < count and not any(overlap(name, other) for other in names):
                names.append(name)
        names += [names[rng.integers(len(names))] for _ in range(count - len(names))]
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

    def _players(self, scene: int, names: list[str], room: int, rng: np.random.Generator) -> list[Player]:
        line_up = self._line_up(names, rng)[: self.rooms.n_positions[room]]
        gains = {len(names): float(gain_between(STRANGER_DB, rng))}
        if rng.random() < self.scenes.quiet:
            gains[int(rng.integers(len(names)))] = float(gain_between(QUIET_DB, rng))
        players = [Player(scene, n, name, gains.get(n, 1.0), *self._spread(name, rng)) for name, n in line_up]
        if rng.random() < self.scenes.sway:
            players = [each._replace(sway=_sway_of(each.instrument, rng)) for each in players]
        if rng.random() < self.scenes.rests:
            return [
                each._replace(plays=row) for each, row in zip(players, _arrangement(len(players), rng), strict=True)
            ]
        if rng.random() < self.scenes.silences:
            n, lasts = int(rng.integers(len(players))), len(names) > 2 and rng.random() < 0.2
            plays = np.abs(MOMENTS - rng.random()) > (1 if lasts else rng.uniform(*PAUSE_REACH))
            players[n] = players[n]._replace(plays=plays)
        return players

    def _spread(self, instrument: str, rng: np.random.Generator) -> tuple[int, bool]:
        """The places from which a player sounds, and whether they are the drums of a kit."""
        if instrument == "drums" and self.kits and rng.random() < self.scenes.kits:
            return len(DRUMS), True
        if rng.random() >= self.scenes.wide * WIDER.get(instrument, 1.0):
            return 1, False
        return int(rng.integers(3, 5)) if instrument == "drums" else 2, False

    def _kit(self, rng: np.random.Generator) -> int:
        """Multichannel kits have real bleed, and are drawn two times in five however few they are."""
        real = rng.random() < 0.4
        kits = [n for n, kit in enumerate(self.kits) if kit.is_multichannel == real] or range(max(1, len(self.kits)))
        return kits[int(rng.integers(len(kits)))]


def _sway_of(instrument: str, rng: np.random.Generator) -> float:
    if instrument in (VOCALS, SPEECH):
        return rng.uniform(*SWAY_METRES)
    return rng.uniform(*SWAY_METRES) / 2 * (instrument not in ("drums", "piano") and rng.random() < SWAYING_PLAYERS)


def _arrangement(n_players: int, rng: np.random.Generator) -> np.ndarray:
    """Whether each player plays at each of the `MOMENTS`. Everybody has a section, and turns may overlap a little."""
    n_sections = n_players + int(rng.integers(2))
    plays = rng.random((n_players, n_sections)) < (0 if rng.random() < TURNS else 0.5)
    plays[rng.permutation(np.arange(n_sections) % n_players), np.arange(n_sections)] = True
    edges = np.cumsum(rng.dirichlet(np.full(n_sections, 3)))[:-1]
    shifts = [rng.uniform(low, high, (n_players, 1)) for low, high in ((-0.05, 0), (0, 0.03))]
    sections = [edges.searchsorted(MOMENTS + shift) for shift in shifts]
    return np.logical_or(*(np.take_along_axis(plays, each, 1) for each in sections))


def check_scenes(scenes: Scenes, rooms: TrainingRooms, kits: Sequence[Kit], instruments: Sequence[str]) -> None:
    for name in (name for name in scenes.frequent if name not in instruments):
        log.warning("data.scenes.frequent has %r, which is none of this run's instruments. It has no effect.", name)
    require(kits or not scenes.split_kits, "data.scenes.split_kits needs drum kits. Give their folder as data.kits.")
    close = [*scenes.close, *(count + 1 for count in scenes.split_kits)]
    for n_sources, n_mics in (*scenes.layouts, *((count, 2) for count in close)):
        require(
            rooms.holding(n_sources, n_mics).any(),
            f"No training room has {n_sources} positions and {n_mics} microphones. Raise simulated_rooms.",
        )
