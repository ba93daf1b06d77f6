"""Real multichannel recordings: a file for each source, as all microphones heard it. The mixture may hold noise too."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import InitVar, dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from natsort import natsorted
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm import audio, names
from lightning_posm.bss.tensors import upload
from lightning_posm.data import cache, corpus
from lightning_posm.data.cache import CachedTrack
from lightning_posm.data.excerpts import Excerpt, choose_excerpt
from lightning_posm.data.fixed_corpora import NOISE
from lightning_posm.data.in_place import FileStem, checked_headers
from lightning_posm.data.mixtures import RECORDED, KnownMixture, Mixtures, check_sources
from lightning_posm.data.training_batches import TrainingBatches
from lightning_posm.errors import require

NO_NOISE = 1e-6  # A mixture that differs from the sum of its sources by less of its power differs by rounding.


def load_recorded(
    root: Path, split: str, groups: Sequence[Sequence[str]] = (), n_mics: int | None = None
) -> "RecordedMixtures":
    """The recordings of one split, whole and at their own rates."""
    named = [name for group in groups for name in group]
    tracks = [track for track in corpus.list_tracks(root, named, split != "test", split) if track.split == split]
    check_sources(named, tracks, root, split)
    return RecordedMixtures(cache_images(tracks, None, cache.default_folder(), named), groups, n_mics=n_mics)


def are_recorded(tracks: Sequence[corpus.Track], folder: Path) -> bool:
    """Whether these are fixed mixtures with several channels. The sources of mono ones are put in rooms."""
    rows = [track.row for track in tracks[:1] if track.row]
    return bool(rows) and checked_headers(rows, folder)[rows[0].mixture].n_channels > 1


def cache_images(
    tracks: Sequence[corpus.Track], sample_rate: int | None, folder: Path, named: Collection[str] = ()
) -> list[CachedTrack]:
    """Decode the tracks into the cache with all their channels. Without `sample_rate`, a track keeps its first file's.

    Args:
        named: Sources that the user asked for. Any other file that is called noise is no source.
    """
    cached = []
    fixed = [track for track in tracks if track.row]
    require(not fixed or are_recorded(fixed, folder), "The mixtures are mono, and have no images. Leave out images.")
    for track in (track for track in tracks if not track.row):
        paths = track.stems | ({"mixture": track.mixture} if track.mixture else {})
        files = [audio.AudioFile(corpus.files_of(path)[0]) for path in paths.values()]
        counts = sorted({file.n_channels for file in files})
        require(
            counts[0] > 1, f"{track.name} has mono stems. Images need a channel for each microphone: leave out images."
        )
        require(
            len(counts) == 1, f"The files of {track.name} have {counts} channels. Give each source all microphones."
        )
        [whole] = cache.cache_tracks([replace(track, stems=paths)], sample_rate or files[0].sample_rate, folder, False)
        mixture = whole.stems.pop("mixture") if track.mixture else None
        noises = [whole.stems.pop(name) for name in track.stems if NOISE.fullmatch(name) and name not in named]
        cached.append(replace(whole, mixture=mixture, noises=tuple(noises)))
    return cached + cache.fixed_tracks(fixed, sample_rate, folder, mono=False)


def _noise_of(track: CachedTrack, start: int, length: int) -> Tensor | None:
    """(mics, samples): what a recording holds beside all of its sources, if anything."""
    if track.mixture is None:
        return _read(track.noises, start, length).sum(0) if track.noises else None
    parts = _read([track.mixture, *track.stems.values()], start, length)
    noise = parts[0] - parts[1:].sum(0)
    return noise if noise.square().sum() > NO_NOISE * parts[0].square().sum() else None


@dataclass(frozen=True)
class _Case:
    track: CachedTrack
    stems: list[str]


class RecordedMixtures(Mixtures):
    """Each track with all of its sources, or with every choice of them that makes up one of `groups`.

    Args:
        seconds: Length of the excerpt, as in `FixedMixtures`. By default, the whole recording.
        n_mics: Use only the first so many microphones.
    """

    def __init__(
        self,
        tracks: Sequence[CachedTrack],
        groups: Sequence[Sequence[str]] = (),
        seconds: float | None = None,
        n_mics: int | None = None,
    ) -> None:
        self.seconds, self.n_mics, self.is_whole = seconds, n_mics, not groups
        self.cases = [_Case(track, natsorted(track.stems)) for track in tracks if not groups and len(track.stems) > 1]
        for group in groups:
            found = [_Case(track, stems) for track in tracks for stems in _choices(track, group)]
            require(
                len(group) > 1 and found,
                f"No recording has all of {', '.join(group)}. Give two or more of its sources.",
            )
            self.cases += found
        require(self.cases, "No recording has two or more sources. Give each source a file of its own.")
        for case in self.cases:
            available = case.track.stems[case.stems[0]].n_channels or 1
            require(2 <= (n_mics or 2) <= available, f"{case.track.name} has {available} microphones, not {n_mics}.")

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> KnownMixture:
        case = self.cases[index]
        stems = [case.track.stems[name] for name in case.stems]
        rate, excerpt = stems[0].sample_rate, self._excerpt(case)
        images = _read(stems, excerpt.start, excerpt.length)[:, : self.n_mics]
        condition = RECORDED if self.is_whole else "+".join(case.stems)
        sources = [names.kind(name) for name in case.stems]
        mixture = KnownMixture(
            track=case.track.name, condition=condition, sources=sources, images=images, sample_rate=rate
        )
        if (noise := _noise_of(case.track, excerpt.start, excerpt.length)) is not None:
            mixture["noise"] = noise[: self.n_mics]
        return mixture

    def groups(self) -> list[Sequence[str]]:
        return [[names.kind(name) for name in case.stems] for case in self.cases]

    def sample_rates(self) -> list[int]:
        return sorted({stem.sample_rate for case in self.cases for stem in case.track.stems.values()})

    def identity(self) -> dict[str, list[Any]]:
        mixtures = [
            (case.track.name, case.stems, [case.track.stems[name].digest for name in case.stems]) for case in self.cases
        ]
        excerpts: list[Any] = [(n, each) for n, each in enumerate(map(self._excerpt, self.cases)) if any(each.resting)]
        for track in (case.track for case in self.cases if _noise_of(case.track, 0, _length(case.track)) is not None):
            excerpts += [stem.digest for stem in ([track.mixture] if track.mixture else track.noises)]
        return {"mixtures": mixtures, "excerpts": excerpts, "rooms": [RECORDED, self.n_mics]}

    def _excerpt(self, case: _Case) -> Excerpt:
        stems = [case.track.stems[name] for name in case.stems]
        available = max(stem.n_samples for stem in stems)
        length = round(self.seconds * stems[0].sample_rate) if self.seconds else available
        return choose_excerpt([(case.track, stem) for stem in stems], length, available)


@dataclass(frozen=True)
class _Segments:
    sources: list[str]
    tracks: list[CachedTrack]
    stems: list[list[str]]  # for each segment, those of its recording. The first are in the order of `sources`
    starts: list[int]
    mics: list[int] | None = None  # for single-channel examples, each segment's microphone


class _Pool:
    """Recordings, which are drawn by their lengths."""

    def __init__(self, tracks: list[CachedTrack]) -> None:
        lengths = np.array([_length(track) for track in tracks])
        self.tracks, self.chances = tracks, lengths / lengths.sum()

    def draw(self, count: int, rng: np.random.Generator) -> list[CachedTrack]:
        return [self.tracks[n] for n in rng.choice(len(self.tracks), count, p=self.chances)]


@dataclass
class RecordedBatches(TrainingBatches):
    """Segments of the recordings. No room is added. Each source gets a random gain, unless the mixtures are fixed.

    A multichannel example holds all sources of recordings that have the same ones. Single-channel examples are from a
    random microphone that the references have.
    """

    multichannel: bool
    tracks: InitVar[Sequence[CachedTrack]] = ()
    n_mics: int | None = None  # Only the first so many are used.
    pools: dict[Any, _Pool] = field(default_factory=dict)  # by source, and by layout

    def __post_init__(self, tracks: Sequence[CachedTrack]) -> None:
        found = defaultdict(list)
        for track in (track for track in tracks if len(track.stems) > 1):
            for key in (layout := _layout(track), *set(layout[0])):
                found[key].append(track)
        self.pools = self.pools or {key: _Pool(own) for key, own in found.items()}
        for source in self.sources:
            require(source in self.pools, f"No training recording has {source!r} and a second source. Add one.")

    def draw(self, rng: np.random.Generator, number: int) -> list[_Segments]:
        if not self.multichannel:
            return [self._single_channel(name, rng) for name in self.sources]
        layout = _layout(self.pools[rng.choice(self.sources)].draw(1, rng)[0])
        chosen = self.pools[layout].draw(self.batch_size, rng)
        sources = rng.permutation(layout[0]).tolist()
        return [_Segments(sources, chosen, [_choices(each, sources)[0] for each in chosen], self._starts(chosen, rng))]

    def cut(self, plan: _Segments) -> Tensor:
        """(segments, sources and the noise, mics, samples), with silent sources added where a recording has fewer."""
        length, images, noises = self.sampler.n_samples, [], []
        for n, (track, start) in enumerate(zip(plan.tracks, plan.starts, strict=True)):
            own, noise = (
                _read([track.stems[name] for name in plan.stems[n]], start, length),
                _noise_of(track, start, length),
            )
            mics = [plan.mics[n]] if plan.mics else slice(self.n_mics)
            images.append(own[:, mics])
            noises.append((0 * own[0] if noise is None else noise)[mics])
        return torch.cat([pad_sequence(images, batch_first=True), torch.stack(noises)[:, None]], 1)

    def mix(self, plan: _Segments, excerpts: Tensor, rng: np.random.Generator) -> list[Any]:
        images, noise = excerpts[:, :-1], excerpts[:, -1]
        if not isinstance(plan.tracks[0].mixture, FileStem):
            images = images * upload(rng.uniform(*self.sampler.augmentation.gain, (*images.shape[:2], 1, 1)), images)
        if self.multichannel:
            return [{"sources": plan.sources, "images": images, "noise": noise}]
        return [torch.cat([images.sum(1) + noise, images[:, 0]], 1)]

    def _single_channel(self, source: str, rng: np.random.Generator) -> _Segments:
        chosen = self.pools[source].draw(self.batch_size, rng)
        stems = [
            sorted(rng.permutation(sorted(each.stems)), key=lambda name: names.kind(name) != source) for each in chosen
        ]
        mics = [int(rng.integers(min(count, self.n_mics or count))) for count in map(_n_known_mics, chosen)]
        return _Segments([source], chosen, stems, self._starts(chosen, rng), mics)

    def _starts(self, tracks: list[CachedTrack], rng: np.random.Generator) -> list[int]:
        return [int(rng.integers(max(1, _length(track) - self.sampler.n_samples + 1))) for track in tracks]


def _n_known_mics(track: CachedTrack) -> int:
    """The microphones at which all of its sources are known."""
    return min(
        each.header.n_channels if isinstance(each, FileStem) else each.n_channels or 1 for each in track.stems.values()
    )


def _length(track: CachedTrack) -> int:
    return max(stem.n_samples for stem in track.stems.values())


def _layout(track: CachedTrack) -> tuple[tuple[str, ...], int | None]:
    """A recording's kinds of source, and its number of microphones."""
    return tuple(sorted(map(names.kind, track.stems))), next(iter(track.stems.values())).n_channels


def _choices(track: CachedTrack, group: Sequence[str]) -> list[list[str]]:
    """The ways to pick a track's stems for the sources of `group`, each in its order."""
    found = []
    for stems in combinations(natsorted(track.stems), len(group)):
        if Counter(map(names.kind, stems)) == Counter(group):
            left = list(stems)
            found.append([left.pop([names.kind(name) for name in left].index(kind)) for kind in group])
    return found


def _read(stems: Sequence[cache.AnyStem], start: int, length: int) -> Tensor:
    """(sources, mics, samples). A file that ends early is followed by silence."""
    parts = [stem.read(min(start, stem.n_samples), max(0, min(length, stem.n_samples - start))).T for stem in stems]
    return pad_sequence([*parts, parts[0].new_zeros(length, parts[0].shape[1])])[:, :-1].permute(1, 2, 0).contiguous()
