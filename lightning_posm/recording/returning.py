"""Giving a cleaned multitrack take back: a file for each track, or one for each file that came in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.audio.blocks import Queue, Retimer
from lightning_posm.audio.metadata import Metadata
from lightning_posm.recording.sessions import Placement, Session


class CleanedFile:
    """One file's own samples, less what was removed from its channels on the session's timeline."""

    def __init__(self, session: Session, placement: Placement, lead: int = 0) -> None:
        """`lead` samples of silence go in front."""
        file = placement.file
        self.sample_rate, self.n_channels = file.sample_rate, file.n_channels
        self.metadata: Metadata = file.metadata.later_by(-lead)
        self._skipped, self._lead = placement.start, lead
        self._retimer = Retimer(file.n_channels, session.sample_rate, session.rate_of(placement))
        self._original = Queue(file.blocks(), file.n_channels)

    def push(self, cleaned: Tensor, removed: Tensor) -> Tensor:
        skipped = min(self._skipped, removed.shape[-1])
        self._skipped -= skipped
        return self._subtracted(self._retimer.push(removed[:, skipped:]))

    def finish(self) -> Tensor:
        return torch.cat([self._subtracted(self._retimer.finish()), self._original.rest()], -1)

    def _subtracted(self, removed: Tensor) -> Tensor:
        original = self._original.take(removed.shape[-1])
        lead, self._lead = self._lead, 0
        return pad(original - removed[:, : original.shape[-1]], (lead, 0))


class MovedFile:
    """A separate device's channels as they lie on the session's timeline."""

    def __init__(self, session: Session, placement: Placement, time_reference: int | None) -> None:
        self.sample_rate, self.n_channels = session.sample_rate, placement.file.n_channels
        self.metadata: Metadata = replace(placement.file.metadata, time_reference=time_reference)

    def push(self, cleaned: Tensor, removed: Tensor) -> Tensor:
        return cleaned

    def finish(self) -> Tensor:
        return torch.zeros(self.n_channels, 0)


def files_as_they_came(session: Session) -> list[CleanedFile | MovedFile]:
    """Each with its own rate, length and timestamp."""
    return [CleanedFile(session, each) for each in session.placements]


def files_in_line(session: Session) -> list[CleanedFile | MovedFile]:
    """The session's files as they came, and those of separate devices moved into line with them.

    If a device started first, files with no timestamp to keep their place get silence in front.
    """
    own = [each for each in session.placements if not each.is_separate]
    stamps = (each.file.metadata.later_by(-each.start).time_reference for each in own)
    time_reference = next((stamp for stamp in stamps if stamp is not None), None)
    lead = min(each.start for each in own) if time_reference is None else 0
    return [
        MovedFile(session, each, time_reference) if each.is_separate else CleanedFile(session, each, lead)
        for each in session.placements
    ]


def by_file(
    files: Sequence[CleanedFile | MovedFile], blocks: Iterable[tuple[Tensor, Tensor]]
) -> Iterator[list[Tensor]]:
    """From blocks of the timeline's channels, as cleaned and as removed, to each file's next samples."""
    edges = list(accumulate(file.n_channels for file in files))[:-1]
    for block in chain(blocks, [None]):
        if block is None:
            yield [file.finish() for file in files]
        else:
            parts = zip(files, *(each.tensor_split(edges) for each in block), strict=True)
            yield [file.push(cleaned, removed) for file, cleaned, removed in parts]
