"""Turning a take's files into the files of its result. `separate`, `debleed` and `predict` all call these."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from lightning_posm import files
from lightning_posm.audio import naming
from lightning_posm.audio.blocks import Queue
from lightning_posm.audio.encoders import Encoding
from lightning_posm.audio.writing import FORMATS, Output, write_files
from lightning_posm.errors import notice_log, require
from lightning_posm.recording import Recording, Survey, clocks, returning
from lightning_posm.separator.bleed_remover import BleedRemover
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.labels import FILES as LABELS
from lightning_posm.separator.labels import ActivityMeter, write_labels
from lightning_posm.separator.pipeline import Progress
from lightning_posm.separator.separator import Separator

REPORT = "report.html"
NOTHING = 1e-6  # A smaller share of a track's power is reported as nothing.


@torch.inference_mode()
def separate_take(
    separator: Separator,
    take: Recording | Survey,
    out: str | Path | files.Destination,
    *,
    channels: Sequence[int] | None = None,
    ref_mic: int | None = None,
    images: bool = False,
    minus: str | None = None,
    file_format: str = "wav",
    report: bool = False,
    labels: bool = False,
    run: str | None = None,
    progress: Progress = lambda share: None,
) -> list[str]:
    """Write a file for each stem into the folder `out`, and return the stems' names. No file is replaced.

    Args:
        take: What `Recording.open` gives for the take's files, or the separator's survey of that.
        minus: Write only the player of this name, and the recording without them, each with all channels.
        file_format: wav, wav24, wav16, flac or flac16.
        report: Also write report.html.
        labels: Also write activity.rttm and activity.txt, which say who sounded when.
        run: A digest that marks the files as those of one run. By default, one of the input and the stems' names.
    """
    recording = take.recording if isinstance(take, Survey) else take
    out = _destination(out, recording)
    with _collected_notices() as notices:
        separator = separator.for_recording(recording, channels, including=minus)
        stems = separator.sources
        if minus:
            stems = [name := stems[separator.index_of(minus)], f"minus-{name}"]
        _check(out, _stem_files(stems, recording, [0], file_format), report, labels)
        surveyed = take if isinstance(take, Survey) else separator.survey(take, channels, ref_mic)
        written = range(recording.n_channels) if minus else surveyed.channels if images else [0]
        outputs = _stem_files(stems, surveyed.recording, list(written), file_format)
        _check(out, outputs, report, labels)

        fit = separator.fit(surveyed, images=images or bool(minus))
        blocks = separator.stream(fit, minus=minus, progress=progress)
        run, shown = run or _run_of(recording, outputs), [output.name for output in outputs]
        extras = _Extras(out.folder.name, shown, fit, run, notices, report, labels, are_stems=True)
        reference = surveyed.channels[surveyed.ref_mic] if minus else surveyed.ref_mic
        _write(out, outputs, _shown(blocks, extras, reference if fit.images else None), run, extras.write)
    return [output.name for output in outputs]


@torch.inference_mode()
def debleed_take(
    remover: BleedRemover,
    take: Recording,
    out: str | Path | files.Destination,
    *,
    channels: Sequence[int] | None = None,
    same_files: bool = False,
    file_format: str | None = None,
    report: bool = False,
    labels: bool = False,
    progress: Progress = lambda share: None,
) -> tuple[list[str], list[str]]:
    """Write each cleaned track into the folder `out`. No file is replaced.

    Args:
        take: What `Recording.open` gives for the take's files.
        channels: Those that the remover's tracks are on. By default, all.
        same_files: Write a drop-in copy of each file in place of a file for each track.
        file_format: wav, wav24, wav16, flac or flac16. By default, float WAV, or with `same_files` each file's own.
        report: Also write report.html.
        labels: Also write activity.rttm and activity.txt, which say who sounded when.

    Returns:
        The names of the files without their suffixes, and for each track its level before and after, in words.
    """
    chosen, out = list(channels or range(take.n_channels)), _destination(out, take)
    take.check_limits(chosen)
    require(len(chosen) == len(remover.tracks), f"{len(chosen)} channels need as many tracks, not {remover.tracks}.")
    session = clocks.aligned(take, chosen, is_session=True)
    with _collected_notices() as notices:
        returned, outputs = _cleaned_files(session, chosen, remover.tracks, same_files, file_format)
        _check(out, outputs, report, labels)
        fit = remover.fit(remover.survey(session, chosen))
        meter, run, inputs = _Meter(len(chosen)), _run_of(take, outputs), _paths(take)
        title = (inputs[0].parent if inputs[1:] else inputs[0]).resolve().name if inputs else out.folder.name
        extras = _Extras(title, remover.tracks, fit, run, notices, report, labels, are_stems=False)
        cleaned = remover.stream(fit, progress=progress)
        blocks = returning.by_file(returned, _cleaned_and_removed(session, chosen, cleaned, [meter.add, extras.add]))
        blocks = blocks if same_files else _by_track(blocks, chosen)
        _write(out, outputs, blocks, run, lambda folder: extras.write(folder, meter.words()))
    return [output.name for output in outputs], meter.words()


def _stem_files(stems: Sequence[str], recording: Recording, channels: list[int], file_format: str) -> list[Output]:
    """Stems that have the very channels of one file keep what its metadata says of them."""
    metadata = recording.devices[0].metadata
    if len(recording.devices) > 1 or channels != list(range(recording.n_channels)):
        metadata = metadata.for_other_channels()
    encoding = _encoding(file_format)
    return [
        Output(naming.as_portable(name), encoding, recording.sample_rate, len(channels), metadata) for name in stems
    ]


def _cleaned_files(
    session: Recording, channels: list[int], tracks: Sequence[str], same_files: bool, file_format: str | None
) -> tuple[returning.Returned, list[Output]]:
    if same_files:
        returned, outputs, notices = returning.as_copies(session, _encoding(file_format) if file_format else None)
        for notice in notices:
            notice_log.warning("%s", notice)
        return returned, outputs
    if any(device.signal.n_channels > 1 for device in session.devices):
        notice_log.warning(
            "Files with several channels come back as a file for each. To keep them whole, give --same-files."
        )
    labels = naming.distinct([naming.as_portable(track) for track in tracks])
    return returning.as_tracks(session, channels, labels, _encoding(file_format or "wav"))


def _encoding(file_format: str) -> Encoding:
    require(file_format in FORMATS, f"There is no format {file_format!r}. Choose from {', '.join(FORMATS)}.")
    return FORMATS[file_format]


def _paths(recording: Recording) -> list[Path]:
    return [device.file.path for device in recording.placed if device.file]


def _destination(out: str | Path | files.Destination, recording: Recording) -> files.Destination:
    return out if isinstance(out, files.Destination) else files.Destination(Path(out), inputs=_paths(recording))


def _run_of(recording: Recording, outputs: Sequence[Output]) -> str:
    inputs = [(path.name, path.stat().st_size) for path in _paths(recording)]
    return files.digest([*inputs, *(output.file_name for output in outputs)])


def _check(out: files.Destination, outputs: Sequence[Output], with_report: bool, with_labels: bool) -> None:
    """Refuse before the work what could not be written after it."""
    for output in outputs:
        output.check()
    out.check([*(output.file_name for output in outputs), *[REPORT] * with_report, *LABELS * with_labels])


def _write(
    out: files.Destination,
    outputs: Sequence[Output],
    blocks: Iterable[Sequence[Tensor] | Tensor],
    run: str,
    add_more: Callable[[Path], None],
) -> None:
    for notice in write_files(out, outputs, blocks, run, add_more):
        notice_log.warning("%s", notice)


class _Extras:
    """The report and the labels of a take, as far as they are wanted."""

    def __init__(
        self,
        title: str,
        names: Sequence[str],
        fit: Fit,
        run: str,
        notices: Sequence[str],
        report: bool,
        labels: bool,
        are_stems: bool,
    ) -> None:
        recording = fit.survey.recording
        self.title, self.names, self.fit, self.run, self.notices, self.labels = title, names, fit, run, notices, labels
        self.meter = ActivityMeter(len(names), recording.sample_rate, not are_stems) if report or labels else None
        self.with_a_player = range(len(names)) if are_stems else fit.survey.main
        self.page = None
        if report:
            from lightning_posm.separator.report.page import Audition  # its libraries take a while to load

            self.page = Audition(title, names, are_stems, fit.survey.n_samples, recording.sample_rate, recording.start)

    def add(self, before: Tensor, after: Tensor) -> None:
        if self.meter:
            self.meter.add(after)
        if self.page:
            self.page.add(before, after)

    def write(self, folder: Path, details: Sequence[str] = ()) -> None:
        found = self.meter.spans() if self.meter else []
        activity = [spans if n in self.with_a_player else [] for n, spans in enumerate(found)]
        if self.labels:
            write_labels(folder, self.title, self.names, activity)
        if self.page:
            self.page.write(folder, self.run, self.notices, self.fit.describe(), details, activity)


def _shown(blocks: Iterable[Tensor], extras: _Extras, channel: int | None) -> Iterator[Tensor]:
    for block in blocks:
        stems = block if channel is None else block[:, channel]
        extras.add(stems.sum(0), stems)
        yield block


@contextmanager
def _collected_notices() -> Iterator[list[str]]:
    """Yield a list that the notices are added to, as they are given."""
    notices: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        notices.append(record.getMessage())
        return True

    notice_log.addFilter(collect)
    try:
        yield notices
    finally:
        notice_log.removeFilter(collect)


def _cleaned_and_removed(
    session: Recording,
    chosen: list[int],
    cleaned: Iterable[Tensor],
    observers: Sequence[Callable[[Tensor, Tensor], None]],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Turn blocks of the `chosen` channels into blocks of all, as they are cleaned and as what was removed."""
    original = Queue(session.blocks(), session.n_channels)
    for block in cleaned:
        before = original.take(block.shape[-1])
        after = before.index_copy(0, torch.tensor(chosen), block.cpu())
        for observe in observers:
            observe(before[chosen], after[chosen])
        yield after, before - after


def _by_track(blocks: Iterable[Sequence[Tensor]], chosen: list[int]) -> Iterator[list[Tensor]]:
    for parts in blocks:
        channels = [channel for part in parts for channel in part]
        yield [channels[n] for n in chosen]


class _Meter:
    """Each track's level before and after."""

    def __init__(self, n_tracks: int) -> None:
        self.energies, self.n_samples = torch.zeros(3, n_tracks, dtype=torch.float64), 0

    def add(self, before: Tensor, after: Tensor) -> None:
        self.energies += torch.stack([each.double().square().sum(1) for each in (before, after, before - after)])
        self.n_samples += before.shape[-1]

    def words(self) -> list[str]:
        levels = (10 * (self.energies[:2] / max(1, self.n_samples)).log10()).T.tolist()
        is_changed = self.energies[2] > NOTHING * self.energies[0]
        return [
            f"{before:.1f} dBFS before, {after:.1f} after" if changed else f"removed nothing, at {before:.1f} dBFS"
            for (before, after), changed in zip(levels, is_changed, strict=True)
        ]
