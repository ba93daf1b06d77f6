"""From a take's files to the files of its result. `separate`, `debleed` and `predict` all call these."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_posm import files
from lightning_posm.audio import naming
from lightning_posm.audio.blocks import Queue
from lightning_posm.audio.encoders import Encoding
from lightning_posm.audio.writing import FORMATS, Output, write_files
from lightning_posm.errors import require
from lightning_posm.recording import Recording, Survey, clocks, returning
from lightning_posm.separator.bleed_remover import BleedRemover
from lightning_posm.separator.pipeline import Progress, log
from lightning_posm.separator.separator import Separator

if TYPE_CHECKING:
    from lightning_posm.separator.report.page import Audition

REPORT = "report.html"
NOTHING = -60.0  # dB: less than this is reported as nothing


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
    run: str | None = None,
    progress: Progress = lambda share: None,
) -> list[str]:
    """Write a file for each stem into the folder `out`, and return the stems' names. No file is replaced.

    Args:
        take: What `Recording.open` gives for the take's files, or the separator's survey of that.
        minus: Write only the player of this name, and the recording without them, each with all channels.
        file_format: wav, wav24, wav16, flac or flac16.
        report: Also write report.html.
        run: A digest that marks the files as those of one run. By default, one of the input and the stems' names.
    """
    recording = take.recording if isinstance(take, Survey) else take
    out = _destination(out, recording)
    with _collected_notices() as notices:
        separator = separator.for_recording(recording, channels, including=minus)
        stems = separator.sources
        if minus:
            stems = [name := stems[separator.index_of(minus)], f"minus-{name}"]
        _check(out, _stem_files(stems, recording, [0], file_format), report)
        surveyed = take if isinstance(take, Survey) else separator.survey(take, channels, ref_mic)
        written = range(recording.n_channels) if minus else surveyed.channels if images else [0]
        outputs = _stem_files(stems, surveyed.recording, list(written), file_format)
        _check(out, outputs, report)

        fit = separator.fit(surveyed, images=images or bool(minus))
        blocks = separator.stream(fit, minus=minus, progress=progress)
        run, add_report = run or _run_of(recording, outputs), None
        if report:
            page = _page(out.folder.name, [output.name for output in outputs], surveyed, are_stems=True)
            reference = surveyed.channels[surveyed.ref_mic] if minus else surveyed.ref_mic
            blocks = _shown(blocks, page, reference if fit.images else None)
            add_report = lambda folder: page.write(folder, run, notices, fit.describe())  # noqa: E731
        _write(out, outputs, blocks, run, add_report)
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
    progress: Progress = lambda share: None,
) -> tuple[list[str], list[str]]:
    """Write each cleaned track into the folder `out`. No file is replaced.

    Args:
        take: What `Recording.open` gives for the take's files.
        channels: Those that the remover's tracks are on. By default, all.
        same_files: Write a drop-in copy of each file in place of a file for each track.
        file_format: wav, wav24, wav16, flac or flac16. By default, float WAV, or with `same_files` each file's own.
        report: Also write report.html.

    Returns:
        The names of the files without their suffixes, and for each track how much was removed from it, in words.
    """
    chosen, out = list(channels or range(take.n_channels)), _destination(out, take)
    take.check_limits(chosen)
    require(len(chosen) == len(remover.tracks), f"{len(chosen)} channels need as many tracks, not {remover.tracks}.")
    session = clocks.aligned(take, chosen, is_session=True)
    with _collected_notices() as notices:
        returned, outputs = _cleaned_files(session, chosen, remover.tracks, same_files, file_format)
        _check(out, outputs, report)
        fit = remover.fit(remover.survey(session, chosen))
        meter, run, add_report = _Meter(len(chosen)), _run_of(take, outputs), None
        observers = [meter.add]
        if report:
            inputs = _paths(take)
            title = (inputs[0].parent if inputs[1:] else inputs[0]).resolve().name if inputs else out.folder.name
            page = _page(title, remover.tracks, fit.survey, are_stems=False)
            observers.append(page.add)
            add_report = lambda folder: page.write(folder, run, notices, fit.describe(), meter.words())  # noqa: E731
        cleaned = remover.stream(fit, progress=progress)
        blocks = returning.by_file(returned, _cleaned_and_removed(session, chosen, cleaned, observers))
        _write(out, outputs, blocks if same_files else _by_track(blocks, chosen), run, add_report)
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
            log.warning("%s", notice)
        return returned, outputs
    if any(device.signal.n_channels > 1 for device in session.devices):
        log.warning("Files with several channels come back as a file for each. To keep them whole, give --same-files.")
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


def _check(out: files.Destination, outputs: Sequence[Output], with_report: bool) -> None:
    """Refuse before the work what could not be written after it."""
    for output in outputs:
        output.check()
    out.check([*(output.file_name for output in outputs), *([REPORT] if with_report else [])])


def _write(
    out: files.Destination,
    outputs: Sequence[Output],
    blocks: Iterable[Sequence[Tensor] | Tensor],
    run: str,
    add_report: Callable[[Path], None] | None,
) -> None:
    for notice in write_files(out, outputs, blocks, run, add_report):
        log.warning("%s", notice)


def _page(title: str, names: Sequence[str], surveyed: Survey, are_stems: bool) -> "Audition":
    from lightning_posm.separator.report.page import Audition  # its libraries take a while to load

    recording = surveyed.recording
    return Audition(title, names, are_stems, surveyed.n_samples, recording.sample_rate, recording.start)


def _shown(blocks: Iterable[Tensor], page: "Audition", channel: int | None) -> Iterator[Tensor]:
    for block in blocks:
        stems = block if channel is None else block[:, channel]
        page.add(stems.sum(0), stems)
        yield block


@contextmanager
def _collected_notices() -> Iterator[list[str]]:
    """Yield a list that the notices are added to, as they are given."""
    notices: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        notices.append(record.getMessage())
        return True

    log.addFilter(collect)
    try:
        yield notices
    finally:
        log.removeFilter(collect)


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
