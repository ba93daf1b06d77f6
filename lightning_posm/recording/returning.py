"""Giving a cleaned multitrack take back: a file for each track, or a drop-in copy of each file that came in."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.audio import naming
from lightning_posm.audio.blocks import Queue, StreamResampler
from lightning_posm.audio.encoders import Encoding, encoding_of
from lightning_posm.audio.writing import FLOAT_WAV, Output
from lightning_posm.recording.timeline import Device, Recording


class CleanedFile:
    """One file's own samples, less what was removed from its channels on the timeline.

    Args:
        lead: So many samples of silence go in front.
        exact: Work in double precision, which a 32-bit or a 64-bit file needs to keep every bit.
        is_a_copy: Leave out the silence that stands for any samples that it has lost.
    """

    def __init__(
        self, session: Recording, device: Device, lead: int = 0, exact: bool = False, is_a_copy: bool = False
    ) -> None:
        self.sample_rate, self.n_channels = device.signal.sample_rate, device.signal.n_channels
        self.metadata = device.metadata.later_by(-lead)
        self._skipped, self._lead = device.start, lead
        self._gaps, self._done = device.gaps if is_a_copy else [], 0
        self._resampler = StreamResampler(self.n_channels, session.sample_rate, device.true_rate)
        self._original = Queue(device.blocks(exact), self.n_channels)

    def push(self, cleaned: Tensor, removed: Tensor) -> Tensor:
        skipped = min(self._skipped, removed.shape[-1])
        self._skipped -= skipped
        return self._subtracted(self._resampler.push(removed[:, skipped:]))

    def finish(self) -> Tensor:
        return torch.cat([self._subtracted(self._resampler.finish()), self._without_gaps(self._original.rest())], -1)

    def _subtracted(self, removed: Tensor) -> Tensor:
        original = self._original.take(removed.shape[-1])
        lead, self._lead = self._lead, 0
        return pad(self._without_gaps(original - removed[:, : original.shape[-1]]), (lead, 0))

    def _without_gaps(self, block: Tensor) -> Tensor:
        edges = [max(0, edge - self._done) for gap in self._gaps for edge in (gap.start, gap.stop)]
        self._done += block.shape[-1]
        return torch.cat(block.tensor_split(edges, -1)[::2], -1) if edges else block


class MovedFile:
    """A separate device's channels as they lie on the timeline."""

    def __init__(self, session: Recording, device: Device, time_reference: int | None) -> None:
        self.sample_rate, self.n_channels = session.sample_rate, device.signal.n_channels
        self.metadata = device.metadata.moved(time_reference, session.sample_rate)

    def push(self, cleaned: Tensor, removed: Tensor) -> Tensor:
        return cleaned

    def finish(self) -> Tensor:
        return torch.zeros(self.n_channels, 0)


Returned = Sequence[CleanedFile | MovedFile]


def as_copies(session: Recording, kind: Encoding | None) -> tuple[Returned, list[Output], list[str]]:
    """Each file with its own rate, length and timestamp, and unless a `kind` is given its own name and encoding.

    Also returns the files to write, and any notices.
    """
    files = [device.file for device in session.devices if device.file]
    wav_first = sorted(range(len(files)), key=lambda n: files[n].path.suffix.lower() != ".wav")
    labels = dict(zip(wav_first, naming.distinct([naming.name_of(files[n].path) for n in wav_first]), strict=True))
    returned, outputs, notices, taken = [], [], [], set()
    for n, (device, file) in enumerate(zip(session.devices, files, strict=True)):
        own = None if kind else encoding_of(file)
        output = Output(labels[n], own or kind or FLOAT_WAV, file.sample_rate, file.n_channels, device.metadata)
        if own:
            name = labels[n] if file.path.name.casefold() in taken else file.path.stem
            output = output._replace(name=name, original=file, is_whole=not device.skipped, spare_name=labels[n])
            taken.add(file.path.name.casefold())
        elif not kind:
            notices.append(f"{device.name} is lossy or a video, so it comes back as the float WAV {output.file_name}.")
        returned.append(
            CleanedFile(session, device, exact=bool(own and own.bits > (32 if own.is_float else 24)), is_a_copy=True)
        )
        outputs.append(output)
    return returned, outputs, notices


def as_tracks(
    session: Recording, channels: Sequence[int], labels: Sequence[str], kind: Encoding
) -> tuple[Returned, list[Output]]:
    """The session's files as they came, and those of separate devices moved into line. Each channel is one to write.

    If a separate device started first, files with no timestamp to keep their place get silence in front.
    """
    own = [device for device in session.devices if not device.is_separate]
    stamps = (device.metadata.later_by(-device.start).time_reference for device in own)
    time_reference = next((stamp for stamp in stamps if stamp is not None), None)
    lead = min(device.start for device in own) if time_reference is None else 0
    returned: Returned = [
        MovedFile(session, device, time_reference) if device.is_separate else CleanedFile(session, device, lead)
        for device in session.devices
    ]
    by_channel, outputs = [file for file in returned for _ in range(file.n_channels)], []
    for label, file in zip(labels, (by_channel[channel] for channel in channels), strict=True):
        metadata = file.metadata if file.n_channels == 1 else file.metadata.for_other_channels()
        outputs.append(Output(label, kind, file.sample_rate, 1, metadata))
    return returned, outputs


def by_file(files: Returned, blocks: Iterable[tuple[Tensor, Tensor]]) -> Iterator[list[Tensor]]:
    """Split blocks of the timeline's channels, as cleaned and as removed, into each file's next samples."""
    edges = list(accumulate(file.n_channels for file in files))[:-1]
    for cleaned, removed in blocks:
        parts = zip(files, cleaned.tensor_split(edges), removed.tensor_split(edges), strict=True)
        yield [file.push(own, lost) for file, own, lost in parts]
    yield [file.finish() for file in files]
