"""Recordings that have no stems, separated by a teacher into solo clips that are trained on like any corpus."""

import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from statistics import median_high

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from lightning_posm import audio, files, names
from lightning_posm.data.corpus import Track
from lightning_posm.errors import InputError, notice_log, require
from lightning_posm.progress import track_progress
from lightning_posm.recording import MicrophoneArray, Recording, clocks, survey
from lightning_posm.separator import BleedRemover, Separator, detection, track_names
from lightning_posm.separator.labels import ActivityMeter, Spans
from lightning_posm.weights import Model, storage

log = logging.getLogger(__name__)

CLIP_SECONDS, SHORTEST_SECONDS, FADE_SECONDS = 15, 2, 0.02
MOST_HELD_OUT, HELD_OUT_SHARE = 6, 0.3  # of each instrument's clips
N_VOTING_TAKES = 5


@dataclass(frozen=True)
class Teacher:
    """Separates takes, and keeps their clips in `folder`.

    Args:
        known: The names that the student has. The teacher may lack some, and then uses a stand-in or `rest`.
        sources: What plays in each take of an array. By default, its track names or its sound say so.
    """

    model: Model
    known: Collection[str]
    sources: Sequence[str]
    folder: Path
    device: torch.device

    def tracks(self, recordings: Path, rank: int = 0, n_ranks: int = 1) -> list[Track]:
        """The clips of all takes under `recordings`. Ranks begin at different takes, and so share the work."""
        require(recordings.is_dir(), f"{recordings}: no such folder of recordings. Check the path.")
        takes, clips, faults = list(list_takes(recordings)), {}, []
        require(takes, f"{recordings} holds no audio files. Check the path.")
        setup, first = [self.model.digest(), list(self.known), list(self.sources)], rank * len(takes) // n_ranks
        for take in track_progress(takes[first:] + takes[:first], "Separating the recordings"):
            try:
                with _without_notices():
                    clips[take] = self._clips(take, setup)
            except InputError as error:
                faults.append(f"{take[0].parent if take[1:] else take[0]}: {str(error).removeprefix(f'{take[0]}: ')}")
        require(clips, f"None of the recordings can be separated. {faults and faults[0]}")
        if rank == 0:
            for fault in faults:
                log.warning("Left out %s", fault)
            found = Counter(name for paths in clips.values() for name in set(map(_source, paths)))
            told = ", ".join(f"{name} in {count}" for name, count in found.most_common()) or "nobody"
            log.warning("Of %d takes, found %s. If that is wrong, say what plays with --data.groups.", len(clips), told)
        return [
            Track(f"{take[0].relative_to(recordings).as_posix()} {path.stem}", "train", "", {_source(path): path})
            for take in takes
            for path in clips.get(take, ())
        ]

    def _clips(self, take: Sequence[Path], setup: Sequence[object]) -> list[Path]:
        folder = self.folder / files.digest([*setup, *((path.name, files.file_digest(path)) for path in take)])
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")), torch.inference_mode():
            if not folder.exists():
                recording = Recording.open(take, every_stream=len(take) > 1)
                stems, blocks = self._of_session(recording) if take[1:] else self._of_array(recording)
                with files.staged(folder) as stage:
                    _write_clips(stage, stems, blocks, recording.sample_rate, close=len(take) > 1)
        return audio.list_audio(folder)

    def _of_array(self, recording: Recording) -> tuple[list[str | None], Iterable[Tensor]]:
        """The student's name for each stem, and the stems in blocks of time."""
        sources = self.sources or track_names.sources_named_in(recording, None, self.known)[0]
        separator = Separator.pretrained(list(map(self._own_name, sources)) or None, model=self.model)
        separator = separator.to(self.device).for_recording(recording).to(self.device)
        separator.checks_quality = False
        stems = [names.instrument(name, self.known) for name in sources or separator.sources]
        return stems, separator.stream(recording)

    def _of_session(self, recording: Recording) -> tuple[list[str | None], Iterable[Tensor]]:
        """The names and stems of close microphones. A player's stem is the sum of their cleaned tracks."""
        channels = list(range(recording.n_channels))
        recording.check_limits(channels)
        session = clocks.aligned(recording, channels, is_session=True)
        tracks, session = track_names.tracks_of(session, channels, self.model, known=self.known)
        remover = BleedRemover.pretrained([name and self._own_name(name) for name in tracks], self.model)
        remover.to(self.device).checks_quality = False
        fit, by_player = remover.fit(session), defaultdict(list)
        for track in fit.survey.main:
            channel = fit.survey.channels[track]
            if names.read_tracks([tracks[channel]], self.known)[0].has_a_player:
                by_player[remover.roles[channel].player].append(channel)
        stems = [names.instrument(tracks[own[0]] or names.REST, self.known) for own in by_player.values()]
        return stems, (torch.stack([block[own].sum(0) for own in by_player.values()]) for block in remover.stream(fit))

    def _own_name(self, name: str) -> str:
        is_only_the_students = names.instrument(name, self.known) and not names.instrument(name, self.model.names)
        return names.REST if is_only_the_students else name


def list_takes(folder: Path) -> Iterator[tuple[Path, ...]]:
    """A folder of mostly mono files is a session of close microphones. Any other file is a take of an array."""
    paths = audio.list_audio(folder)
    if 2 * sum(map(_is_mono, paths)) >= len(paths) > 1:
        yield tuple(paths)
    else:
        yield from ((path,) for path in paths)
    for inner in sorted(path for path in folder.glob("[!.]*") if path.is_dir()):
        yield from list_takes(inner)


@torch.no_grad()
def hold_talk(recordings: Path, model: Model) -> bool:
    """Whether most of the first few takes are conversations, as far as the model's estimator can tell."""
    network, votes = storage.estimator_of(model), []
    if network is None or not recordings.is_dir():
        return False
    for take in islice(list_takes(recordings), N_VOTING_TAKES):
        with suppress(InputError):  # It is named when it is separated.
            surveyed = survey(Recording.open(take), MicrophoneArray(2, None))
            heard = surveyed.excerpt(detection.LISTENING_SECONDS)[surveyed.ref_mic, None]
            votes.append(detection.is_talk(heard, surveyed.recording.sample_rate, network))
    return 2 * sum(votes) > len(votes)


def with_validation(tracks: Sequence[Track]) -> list[Track]:
    """Hold out some clips of each instrument, from all over the recordings.

    They are of the longer half, since a mixture ends with its shortest clip.
    """
    by_source: dict[str, dict[str, int]] = defaultdict(dict)
    for track in tracks:
        ((source, path),) = track.stems.items()
        by_source[source][track.name] = path.stat().st_size
    held_out = set()
    for sizes in by_source.values():
        count, median = min(MOST_HELD_OUT, int(HELD_OUT_SHARE * len(sizes))), median_high(sizes.values())
        longer = [name for name, size in sizes.items() if size >= median]
        held_out |= {longer[(2 * n + 1) * len(longer) // (2 * count)] for n in range(count)}
    return [replace(track, split="valid") if track.name in held_out else track for track in tracks]


def validation_groups(tracks: Sequence[Track], learners: Sequence[str]) -> list[list[str]]:
    """Trios and pairs that the held-out clips can make up, each led by one of the `learners`."""
    held_out = [name for track in tracks if track.split == "valid" for name in track.stems]
    groups = []
    for n in range(max(2, len(learners))):
        leader = learners[n % len(learners)]
        by_source = ([name] * held_out.count(name) for name in dict.fromkeys([leader, *sorted(held_out)]))
        in_turn = list(filter(None, chain(*zip_longest(*by_source))))
        groups += [in_turn[: 3 - n % 2]] if leader in held_out and len(in_turn) > 1 else []
    return [list(group) for group in dict.fromkeys(map(tuple, groups))]


@contextmanager
def _without_notices() -> Iterator[None]:
    """Silence the separator's notices, which would name neither their take nor an option of `fit`."""
    level = notice_log.level
    notice_log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        notice_log.setLevel(level)


def _is_mono(path: Path) -> bool:
    try:
        return audio.AudioFile(path).n_channels == 1
    except InputError:  # It is named when its turn comes.
        return False


def _source(clip: Path) -> str:
    return clip.stem.rpartition(".")[0]


def _write_clips(folder: Path, stems: Sequence[str | None], blocks: Iterable[Tensor], rate: int, close: bool) -> None:
    """Write `<source>.<number>.wav`. Where a player rests, their stem holds only leaks, so that is left out."""
    meter, count = ActivityMeter(len(stems), rate, close), 0
    with tempfile.TemporaryFile(dir=folder) as file:  # A long take doesn't fit in memory.
        for block in blocks:
            meter.add(block)
            file.write(block.T.float().cpu().numpy().tobytes())
        file.flush()
        samples = np.memmap(file, np.float32, "r").reshape(-1, len(stems)).T
        for name, stem, spans in zip(stems, samples, meter.spans(), strict=True):
            for clip in audio.reblock(_sounding(stem, spans, rate), CLIP_SECONDS * rate):
                if name not in (None, names.REST) and clip.shape[-1] >= SHORTEST_SECONDS * rate:
                    audio.write_wav(folder / f"{name}.{(count := count + 1)}.wav", 0.05 * clip / clip.std(), rate)


def _sounding(stem: np.ndarray, spans: Spans, rate: int) -> Iterator[Tensor]:
    """Blocks (1, samples) of the `spans`, each of which fades in and out."""
    for start, stop in ((round(a * rate), round(b * rate)) for a, b in spans):
        for first in range(start, stop, audio.BLOCK):
            place = np.arange(first, min(stop, first + audio.BLOCK))
            gain = (np.minimum(place - start, stop - place) / (FADE_SECONDS * rate)).clip(max=1)
            yield torch.from_numpy(stem[place] * gain).float()[None]
