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
from lightning_posm.cli import takes, track_names
from lightning_posm.errors import require
from lightning_posm.progress import progress_bar
from lightning_posm.recording import limits, returning, sessions
from lightning_posm.separator import BleedRemover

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
        remover = _remover(options, session, recording, chosen).to(device)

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
            by_output = (
                _within_range(blocks, outputs, options.format) if options.same_files else _by_track(blocks, chosen)
            )
            add_report = (lambda folder: audition.write(folder, notices, meter.words())) if audition else None
            takes.write(out, outputs, by_output, add_report)
    for name, words in zip(remover.tracks, meter.words(), strict=True):
        print(f"  {name}: {words}")


def _remover(
    options: Namespace, session: sessions.Session, recording: audio.MicrophoneFiles, chosen: list[int]
) -> BleedRemover:
    if options.tracks:
        tracks = [name or None for name in options.tracks]
    else:
        tracks = track_names.recognised(recording, session, chosen, track_names.known_sources(options.model))
    require(
        len(tracks) == len(chosen),
        f"--tracks has {len(tracks)} names for {len(chosen)} track(s). Give one for each, in order.",
    )
    own = track_names.own_names(recording)
    labels = naming.distinct([own[n] or name or names.REST for n, name in zip(chosen, tracks, strict=True)])
    keep = [n for name in options.keep for n in track_names.called(name, labels, tracks)]
    remover = BleedRemover.pretrained(
        tracks, options.model, split_kit=options.split_kit, amount=options.amount, keep=keep
    )
    remover.tracks = labels
    return remover


def _say_who_plays(remover: BleedRemover) -> None:
    players = dict.fromkeys(role.player for role in remover.roles if role.is_used)
    numbers = {player: number for number, player in enumerate(players, 1)}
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


def _by_track(blocks: Iterable[Sequence[Tensor]], chosen: list[int]) -> Iterator[list[Tensor]]:
    for parts in blocks:
        channels = [channel for part in parts for channel in part]
        yield [channels[n] for n in chosen]


def _within_range(
    blocks: Iterable[Sequence[Tensor]], outputs: Sequence[Output], format_name: str | None
) -> Iterator[list[Tensor]]:
    """A file that keeps its format keeps its level too: no sample is cleaned past full scale."""
    for parts in blocks:
        yield [
            part.clamp(-1, 1) if each.kind.bits < 32 and not format_name else part
            for part, each in zip(parts, outputs, strict=True)
        ]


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
            f"what was removed is {-level:.1f} dB below the track" if level > NOTHING else "removed nothing"
            for level in levels
        ]
