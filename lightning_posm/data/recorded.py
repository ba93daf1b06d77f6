"""Real multichannel recordings: a file for each source, as all microphones heard it. The mixture is their sum."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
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
from lightning_posm.data.excerpts import RESTING, Excerpt, choose_excerpt
from lightning_posm.data.mixtures import RECORDED, KnownMixture, Mixtures, check_sources
from lightning_posm.data.training_batches import TrainingBatches
from lightning_posm.errors import require


def load_recorded(
    root: Path, split: str, groups: Sequence[Sequence[str]] = (), n_mics: int | None = None
) -> "RecordedMixtures":
    """The recordings of one split, whole and at their own rates."""
    named = [name for group in groups for name in group]
    tracks = [track for track in corpus.list_tracks(root, named, split != "test", split) if track.split == split]
    check_sources(named, tracks, root, split)
    corpus.check_scorable(tracks, named)
    return RecordedMixtures(cache_images(tracks, None, cache.default_folder()), groups, n_mics=n_mics)


def cache_images(tracks: Sequence[corpus.Track], sample_rate: int | None, folder: Path) -> list[CachedTrack]:
    """As `cache.cache_tracks`, with every channel kept. Without `sample_rate`, a track keeps its first file's."""
    cached = []
    for track in tracks:
        files = [audio.AudioFile(corpus.files_of(path)[0]) for path in track.stems.values()]
        counts = sorted({file.n_channels for file in files})
        require(
            counts[0] > 1, f"{track.name} has mono stems. Images need a channel for each microphone: leave out images."
        )
        require(
            len(counts) == 1, f"The files of {track.name} have {counts} channels. Give each source all microphones."
        )
        cached += cache.cache_tracks([track], sample_rate or files[0].sample_rate, folder, mono=False)
        if track.mixture and track.split != "train":
            _check_sum(track.mixture, cached[-1])
    return cached


def _check_sum(path: Path, track: CachedTrack) -> None:
    """Refuse a mixture that holds more than its sources, such as noise. We mix the sources, and would leave it out."""
    stems, file = list(track.stems.values()), audio.AudioFile(path)
    mixture = audio.resample(file.read(), file.sample_rate, stems[0].sample_rate)[0]
    missing = mixture - _read(stems, 0, len(mixture))[:, 0].sum(0)
    require(
        missing.square().sum() <= RESTING * mixture.square().sum(),
        f"{path} is not the sum of the sources beside it. A mixture with noise of its own can't be scored: remove it "
        "to score the sum, or give the noise a file and name it as a source.",
    )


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
        return KnownMixture(
            track=case.track.name, condition=condition, sources=sources, images=images, sample_rate=rate
        )

    def groups(self) -> list[Sequence[str]]:
        return [[names.kind(name) for name in case.stems] for case in self.cases]

    def sample_rates(self) -> list[int]:
        return sorted({stem.sample_rate for case in self.cases for stem in case.track.stems.values()})

    def identity(self) -> dict[str, list[Any]]:
        mixtures = [
            (case.track.name, case.stems, [case.track.stems[name].digest for name in case.stems]) for case in self.cases
        ]
        excerpts = [(index, each) for index, each in enumerate(map(self._excerpt, self.cases)) if any(each.resting)]
        return {"mixtures": mixtures, "excerpts": excerpts, "rooms": [RECORDED, self.n_mics]}

    def _excerpt(self, case: _Case) -> Excerpt:
        stems = [case.track.stems[name] for name in case.stems]
        available = max(stem.n_samples for stem in stems)
        length = round(self.seconds * stems[0].sample_rate) if self.seconds else available
        return choose_excerpt([(case.track, stem) for stem in stems], length, available)


@dataclass(frozen=True)
class _Segments:
    sources: list[str]
    stems: list[list[cache.Stem]]  # for each segment, those of its recording. The first are in the order of `sources`
    starts: list[int]
    mics: list[int] | None = None  # for single-channel examples, each segment's microphone


@dataclass
class RecordedBatches(TrainingBatches):
    """Segments of the recordings, with each source at a random gain. No room is added.

    A multichannel example holds all sources of recordings that have the same ones. Single-channel examples are from a
    random microphone.
    """

    multichannel: bool

    def draw(self, rng: np.random.Generator, number: int) -> list[_Segments]:
        if not self.multichannel:
            return [self._single_channel(name, rng) for name in self.sources]
        tracks = self._having(rng.choice(self.sources))
        layout = _layout(self._some(tracks, 1, rng)[0])
        chosen = self._some([track for track in tracks if _layout(track) == layout], self.batch_size, rng)
        sources = rng.permutation(layout[0]).tolist()
        stems = [[track.stems[name] for name in _choices(track, sources)[0]] for track in chosen]
        return [_Segments(sources, stems, self._starts(chosen, rng))]

    def cut(self, plan: _Segments) -> Tensor:
        """(segments, sources, mics, samples), with silent sources added where a recording has fewer."""
        images = [
            _read(stems, start, self.sampler.n_samples) for stems, start in zip(plan.stems, plan.starts, strict=True)
        ]
        if plan.mics:
            images = [each[:, mic, None] for each, mic in zip(images, plan.mics, strict=True)]
        return pad_sequence(images, batch_first=True)

    def mix(self, plan: _Segments, excerpts: Tensor, rng: np.random.Generator) -> list[Any]:
        images = excerpts * upload(rng.uniform(*self.sampler.augmentation.gain, (*excerpts.shape[:2], 1, 1)), excerpts)
        return [
            {"sources": plan.sources, "images": images}
            if self.multichannel
            else torch.cat([images.sum(1), images[:, 0]], 1)
        ]

    def _single_channel(self, source: str, rng: np.random.Generator) -> _Segments:
        chosen, stems = self._some(self._having(source), self.batch_size, rng), []
        for track in chosen:
            order = sorted(rng.permutation(sorted(track.stems)), key=lambda name: names.kind(name) != source)
            stems.append([track.stems[name] for name in order])
        mics = [int(rng.integers(each[0].n_channels)) for each in stems]
        return _Segments([source], stems, self._starts(chosen, rng), mics)

    def _having(self, source: str) -> list[CachedTrack]:
        tracks = [
            track for track in self.sampler.tracks if len(track.stems) > 1 and source in map(names.kind, track.stems)
        ]
        require(tracks, f"No training recording has {source!r} and a second source. Add one.")
        return tracks

    def _some(self, tracks: list[CachedTrack], count: int, rng: np.random.Generator) -> list[CachedTrack]:
        lengths = np.array([_length(track) for track in tracks])
        return [tracks[n] for n in rng.choice(len(tracks), count, p=lengths / lengths.sum())]

    def _starts(self, tracks: list[CachedTrack], rng: np.random.Generator) -> list[int]:
        return [int(rng.integers(max(1, _length(track) - self.sampler.n_samples + 1))) for track in tracks]


def _length(track: CachedTrack) -> int:
    return max(stem.n_samples for stem in track.stems.values())


def _layout(track: CachedTrack) -> tuple[list[str], int | None]:
    """A recording's kinds of source, and its number of microphones."""
    return sorted(map(names.kind, track.stems)), next(iter(track.stems.values())).n_channels


def _choices(track: CachedTrack, group: Sequence[str]) -> list[list[str]]:
    """The ways to pick a track's stems for the sources of `group`, each in its order."""
    found = []
    for stems in combinations(natsorted(track.stems), len(group)):
        if Counter(map(names.kind, stems)) == Counter(group):
            left = list(stems)
            found.append([left.pop([names.kind(name) for name in left].index(kind)) for kind in group])
    return found


def _read(stems: Sequence[cache.Stem], start: int, length: int) -> Tensor:
    """(sources, mics, samples). A file that ends early is followed by silence."""
    parts = [stem.read(min(start, stem.n_samples), max(0, min(length, stem.n_samples - start))).T for stem in stems]
    return pad_sequence([*parts, parts[0].new_zeros(length, parts[0].shape[1])])[:, :-1].permute(1, 2, 0).contiguous()
