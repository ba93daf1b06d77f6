"""`lightning-posm debleed`."""

import logging
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_posm import audio, files, names
from lightning_posm.audio import naming
from lightning_posm.audio.blocks import Queue
from lightning_posm.audio.writing import FORMATS, Format, Output
from lightning_posm.bss.memory import keep_freed_memory
from lightning_posm.cli import takes
from lightning_posm.errors import require
from lightning_posm.progress import progress_bar
from lightning_posm.recording import limits, returning, sessions
from lightning_posm.separator import BleedRemover
from lightning_posm.separator.detection import instruments_of
from lightning_posm.weights import storage

log = logging.getLogger(__name__)

NOTHING = -60.0  # dB: less than this is reported as nothing


@torch.inference_mode()
def main(options: Namespace) -> None:
    keep_freed_memory()
    device, paths = takes.device(options.device), takes.listed(options.files)
    recording = takes.read(paths)
    chosen = options.channels or list(range(recording.n_channels))
    limits.check_header(recording, chosen, None)
    with takes.collected_notices() as notices:
        session = sessions.place(recording)
        if options.start or options.duration:
            session = session.trimmed(options.start, options.duration)
        own_names = [_own_names(recording)[channel] for channel in chosen]
        remover = _remover(options, session, recording, chosen, own_names).to(device)

        returned = (returning.files_as_they_came if options.same_files else returning.files_in_line)(session)
        outputs = (
            _same_files(recording, returned, options.format)
            if options.same_files
            else _tracks(returned, chosen, remover.tracks, options.format)
        )
        out = files.Destination(options.out, options.overwrite, paths)
        takes.check(out, outputs, options.report)
        _say_who_plays(remover)
        if not options.same_files and any(file.n_channels > 1 for file in recording.devices):
            log.warning(
                "Files with several channels come back as a file for each. To keep them whole, give --same-files."
            )

        surveyed = remover.survey(session, chosen)
        audition = takes.audition(options, remover.tracks, surveyed, are_stems=False)
        meter = _Meter(len(chosen))
        with progress_bar(options.out.name) as progress:
            cleaned = remover.stream(surveyed, progress=progress)
            blocks = returning.by_file(returned, _cleaned_and_removed(session, chosen, cleaned, [meter, audition]))
            by_output: Iterable[Sequence[Tensor]] = blocks
            if not options.same_files:
                by_output = ([[channel for part in parts for channel in part][n] for n in chosen] for parts in blocks)
            takes.write(
                out, outputs, by_output, audition and (lambda folder: audition.write(folder, notices, meter.words()))
            )
    for name, words in zip(remover.tracks, meter.words(), strict=True):
        print(f"  {name}: {words}")


def _remover(
    options: Namespace,
    session: sessions.Session,
    recording: audio.MicrophoneFiles,
    chosen: list[int],
    own_names: list[str],
) -> BleedRemover:
    tracks = (
        [name or None for name in options.tracks]
        if options.tracks
        else _recognised(options, session, recording, chosen, own_names)
    )
    require(
        len(tracks) == len(chosen),
        f"--tracks has {len(tracks)} names for {len(chosen)} track(s). Give one for each, in order.",
    )
    labels = naming.distinct([own or name or names.REST for own, name in zip(own_names, tracks, strict=True)])
    keep = [n for name in options.keep for n in _called(name, labels, tracks)]
    remover = BleedRemover.pretrained(
        tracks, options.model, split_kit=options.split_kit, amount=options.amount, keep=keep
    )
    remover.tracks = labels
    return remover


def _own_names(recording: audio.MicrophoneFiles) -> list[str]:
    """A track's file's name, or the recorder's name for it. A single file's tracks may have none."""
    found = []
    for file in recording.devices:
        for number, track in enumerate(file.track_names, 1):
            numbered = f"{naming.name_of(file.path)}-{number}" if len(recording.devices) > 1 else ""
            found.append(naming.name_of(file.path) if file.n_channels == 1 else naming.as_file_name(track) or numbered)
    return found


def _recognised(
    options: Namespace,
    session: sessions.Session,
    recording: audio.MicrophoneFiles,
    chosen: list[int],
    own_names: list[str],
) -> list[str | None]:
    """Each track's name if that says what it is on, first its file's and then the recorder's. Or else by its sound."""
    known = storage.sources_of(storage.resolve(options.model, []))
    if not options.model:
        known = [*known, names.SPEECH]
    offered = [
        (naming.name_of(file.path), track)[:: 1 if file.n_channels == 1 else -1]
        for file in recording.devices
        for track in file.track_names
    ]
    tracks: list[str | None] = []
    for channel in chosen:
        is_whole_take = len(recording.devices) == 1 and recording.n_channels > 2  # whose name is on no one track
        candidates = [
            " ".join(names.words_of(name))[: names.LONGEST].strip()
            for name in offered[channel][: 1 if is_whole_take else 2]
        ]
        read = zip(candidates, names.read_tracks(candidates, known), strict=True)
        tracks.append(next((name for name, track in read if track.instrument or track.is_room), None))
    if unnamed := [n for n, name in enumerate(tracks) if name is None]:
        heard = instruments_of(session, [chosen[n] for n in unnamed], known)
        for n, instrument in zip(unnamed, heard, strict=True):
            tracks[n] = instrument and (instrument if instrument in ("drums", "bass") else f"{instrument}-{n + 1}")
        told = (
            f"{own_names[n] or f'channel {chosen[n]}'} ({each or 'unclear'})"
            for n, each in zip(unnamed, heard, strict=True)
        )
        log.warning(
            "Went by the sound where a name says nothing: %s. If that is wrong, give --tracks.", ", ".join(told)
        )
    return tracks


def _called(name: str, labels: Sequence[str], tracks: Sequence[str | None]) -> list[int]:
    """The tracks that `name` means: by their own names, by words of those, or by what they are on."""
    words = set(names.words_of(name))
    instruments = [names.instrument(track or "", names.ALIASES.values()) for track in tracks]
    for found in (
        [n for n, label in enumerate(labels) if name.casefold() in (label.casefold(), tracks[n])],
        [n for n, label in enumerate(labels) if Path(name).stem.casefold() == label.casefold()],
        [n for n, label in enumerate(labels) if words and words <= set(names.words_of(label))],
        [n for n, instrument in enumerate(instruments) if instrument == name.lower()],
    ):
        if found:
            return found
    require(False, f"--keep {name}: no such track. Choose from {', '.join(labels):.300}.")
    return []


def _say_who_plays(remover: BleedRemover) -> None:
    numbers = {
        player: number
        for number, player in enumerate(dict.fromkeys(role.player for role in remover.roles if role.is_used), 1)
    }
    for name, role, amount in zip(remover.tracks, remover.roles, remover.amounts, strict=True):
        what = "the whole kit" if role.drum == names.CYMBALS else role.drum or role.instrument or "no name"
        who = f"{what}, player {numbers[role.player]}" if role.player in numbers else "a room microphone or a mix"
        print(f"{name}: {who}{'' if amount else ', left as it is'}")


def _same_files(recording: audio.MicrophoneFiles, returned: Sequence[Any], format_name: str | None) -> list[Output]:
    """A FLAC file stays one unless a format is given."""

    def kind(path: Path) -> Format:
        return FORMATS[format_name or ("flac" if path.suffix.lower() == ".flac" else "wav")]

    labels = naming.distinct([naming.name_of(file.path) for file in recording.devices])
    parts = zip(labels, recording.devices, returned, strict=True)
    return [
        Output(label, kind(file.path), each.sample_rate, each.n_channels, each.metadata) for label, file, each in parts
    ]


def _tracks(returned: Sequence[Any], chosen: list[int], labels: Sequence[str], format_name: str | None) -> list[Output]:
    files_by_channel = [file for file in returned for _ in range(file.n_channels)]
    outputs = []
    for label, file in zip(labels, (files_by_channel[channel] for channel in chosen), strict=True):
        metadata = file.metadata if file.n_channels == 1 else file.metadata.for_other_channels()
        outputs.append(Output(label, FORMATS[format_name or "wav"], file.sample_rate, 1, metadata))
    return outputs


def _cleaned_and_removed(
    session: sessions.Session, chosen: list[int], cleaned: Iterable[Tensor], observers: Sequence[Any]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of all of the session's channels, from those of the `chosen` ones."""
    original = Queue(session.blocks(), session.n_channels)
    for block in cleaned:
        before = original.take(block.shape[-1])
        after = before.index_copy(0, torch.tensor(chosen), block.cpu())
        for observer in filter(None, observers):
            observer.add(before[chosen], after[chosen])
        yield after, before - after


class _Meter:
    """How much was taken out of each track."""

    def __init__(self, n_tracks: int) -> None:
        self.before, self.removed = torch.zeros(2, n_tracks, dtype=torch.float64)

    def add(self, before: Tensor, after: Tensor) -> None:
        self.before += before.double().square().sum(1)
        self.removed += (before - after).double().square().sum(1)

    def words(self) -> list[str]:
        levels = (10 * (self.removed / self.before).log10()).nan_to_num(NOTHING, neginf=NOTHING).tolist()
        return [
            f"removed sound at {level:.1f} dB to the track" if level > NOTHING else "removed nothing"
            for level in levels
        ]
