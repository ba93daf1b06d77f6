"""Reading a corpus of fixed mixtures where it lies. It may be too large to decode, so only its headers are cached."""

import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm import audio, files
from lightning_posm.data.fixed_corpora import Row
from lightning_posm.errors import InputError, require
from lightning_posm.progress import track_progress

BLOCKS_PER_SECOND = 2  # at which silence is judged
MARGIN_SECONDS = 0.01  # This much is read on either side of an excerpt that is resampled.


class Header(NamedTuple):
    sample_rate: int
    n_samples: int
    n_channels: int


@dataclass(frozen=True, eq=False)
class FileStem:
    """The sum of some files, which is read like a decoded `cache.Stem`."""

    paths: tuple[str, ...]
    header: Header
    sample_rate: int
    n_channels: int | None  # Those that the files lack are silent. None is a mono stem.

    @property
    def n_samples(self) -> int:
        return -(-self.header.n_samples * self.sample_rate // self.header.sample_rate)

    @property
    def is_mixed_down(self) -> bool:
        return not self.n_channels and self.header.n_channels > 1

    @property
    def sounding(self) -> np.ndarray:
        """An utterance is taken to sound throughout."""
        return np.arange(0, self.n_samples, self.sample_rate // BLOCKS_PER_SECOND)

    @cached_property
    def digest(self) -> str:
        return "".join(files.file_digest(Path(path)) for path in self.paths)

    def read(self, start: int, length: int) -> Tensor:
        if self.n_channels:
            samples = self._excerpt(start, length)
            return pad(samples, (0, 0, 0, self.n_channels - len(samples)))
        if start + length <= self.n_samples:
            return self._excerpt(start, length).mean(0)
        return self._excerpt(0, self.n_samples).mean(0)[torch.arange(start, start + length) % self.n_samples]

    def _excerpt(self, start: int, length: int) -> Tensor:
        """(channels, samples). It is read from a moment at which both rates have a sample."""
        own_rate, margin = self.header.sample_rate, round(MARGIN_SECONDS * self.sample_rate)
        step = self.sample_rate // math.gcd(own_rate, self.sample_rate)
        first = max(0, start - margin) // step * step
        begin, end = (each * own_rate // self.sample_rate for each in (first, start + length + margin))
        samples = torch.stack([_read(path, begin, end) for path in self.paths]).sum(0)
        return audio.resample(samples, own_rate, self.sample_rate)[:, start - first : start - first + length]


def _read(path: str, begin: int, end: int) -> Tensor:
    try:
        samples = soundfile.read(path, start=begin, stop=end, dtype="float32", always_2d=True)[0]
    except soundfile.SoundFileError as error:
        raise InputError(f"{path} can't be read ({error}). Copy it again.") from error
    require(np.isfinite(samples).all(), f"{path}: some samples are NaN or infinite. Export it again.")
    return torch.from_numpy(samples).T


def checked_headers(rows: Sequence[Row], cache_dir: Path) -> dict[str, Header]:
    """The header of each file of `rows`. Only files that are new or have changed are opened."""
    listing, known = cache_dir / "listings" / f"{files.digest([rows[0].mixture, rows[-1].mixture])}.json", {}
    with suppress(OSError, ValueError):
        known = json.loads(listing.read_bytes())
    headers, has_changed = {}, False
    for row in track_progress(rows, "Listing the corpus"):
        for path in (row.mixture, *(path for paths in row.sources.values() for path in paths)):
            try:
                status = os.stat(path)  # noqa: PTH116 (as text, for speed)
            except (OSError, ValueError):
                raise InputError(f"{row.place}: {path} is missing. Restore it, or correct its path.") from None
            if known.get(path, [])[:2] != (stamp := [status.st_size, status.st_mtime_ns]):
                known[path], has_changed = [*stamp, *_header_of(path, row)], True
            headers[path] = Header(*known[path][2:])
            if headers[path] != headers[row.mixture]:
                _check_fit(row, path, headers[path], headers[row.mixture])
        if (headers[row.mixture].n_channels == 1) != (headers[rows[0].mixture].n_channels == 1):
            raise InputError(f"{row.place}: of {row.mixture} and {rows[0].mixture}, one is mono. Keep one kind.")
    if has_changed:
        files.write_text(listing, json.dumps(known))
    return headers


def _header_of(path: str, row: Row) -> Header:
    try:
        with soundfile.SoundFile(path) as file:
            header = Header(file.samplerate, file.frames, file.channels)
    except soundfile.SoundFileError as error:
        raise InputError(f"{row.place}: {path} can't be read ({error}). Give a WAV, FLAC or Ogg file.") from error
    require(header.n_samples, f"{row.place}: {path} holds no samples. Replace it.")
    return header


def _check_fit(row: Row, path: str, own: Header, mixture: Header) -> None:
    """A reference may be mono, and is then what the first microphone heard."""
    what = f"{row.place}: {path} has"
    require(
        own.sample_rate == mixture.sample_rate,
        f"{what} a sample rate of {own.sample_rate} Hz, and its mixture {mixture.sample_rate}. Resample it.",
    )
    require(
        own.n_samples == mixture.n_samples,
        f"{what} a length of {own.n_samples} samples, and its mixture {mixture.n_samples}. Cut or pad it to match.",
    )
    require(
        own.n_channels in (1, mixture.n_channels),
        f"{what} {own.n_channels} channels, and its mixture {mixture.n_channels}. Give all, or only the first.",
    )
