"""The write stage: blocks of stems in, files out, whole or not at all."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain
from math import log10
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from torch import Tensor

from lightning_posm import files
from lightning_posm.audio import wave
from lightning_posm.audio.reading import AudioFile
from lightning_posm.errors import require

Append = Callable[[Tensor], None]


class Format(NamedTuple):
    suffix: str
    bits: int  # 32 are floats, which can't clip


FORMATS = {
    "wav": Format(".wav", 32),
    "wav24": Format(".wav", 24),
    "wav16": Format(".wav", 16),
    "flac": Format(".flac", 24),
    "flac16": Format(".flac", 16),
}


def write_stems(
    folder: Path | files.Destination,
    names: Sequence[str],
    blocks: Iterable[Tensor],
    sample_rate: int,
    kind: Format = FORMATS["wav"],
    time_reference: int | None = None,
) -> list[str]:
    """Write `<name><suffix>` from blocks of (stems, samples) or (stems, channels, samples). Returns any notices.

    Whole numbers are written from floats once the peak is known, so that one gain can keep all stems from clipping.
    """
    blocks = iter(blocks)
    first = next(blocks)  # a recording that is refused leaves nothing behind
    n_channels, peak = first.shape[1] if first.ndim == 3 else 1, 0.0
    destination = folder if isinstance(folder, files.Destination) else files.Destination(folder, overwrite=True)
    with destination.staged() as stage:
        paths = [stage / f"{name}{kind.suffix}" for name in names]
        floats = paths if kind.bits == 32 else [stage.parent / f"{name}.wav" for name in names]
        with ExitStack() as stack:
            writers = [stack.enter_context(_wav(path, sample_rate, n_channels, 32, time_reference)) for path in floats]
            pool, written = stack.enter_context(ThreadPoolExecutor(1)), list[Future[None]]()
            for block in chain([first], blocks):  # each is written while the next is made
                peak = max(peak, float(block.abs().max())) if kind.bits < 32 else 0.0
                _wait_for(written)
                written = [pool.submit(append, stem) for append, stem in zip(writers, block, strict=True)]
            _wait_for(written)
        gain = 1.0 if peak <= 1 else 0.999 / peak
        for source, path in zip(floats, paths, strict=True) if kind.bits < 32 else ():
            writer = _flac if kind.suffix == ".flac" else _wav
            with writer(path, sample_rate, n_channels, kind.bits, time_reference) as append:
                for block in AudioFile(source).blocks():
                    append(gain * block)
            source.unlink()
    lowered = f"The stems would clip in {kind.bits} bits, so all are lowered by {-20 * log10(gain):.2f} dB."
    return [lowered] if gain < 1 else []


def _wait_for(tasks: Iterable[Future[None]]) -> None:
    for task in tasks:
        task.result()


@contextmanager
def wav_writer(path: Path, sample_rate: int, n_channels: int, n_samples: int = 0) -> Iterator[Append]:
    """Yield a function that appends a block to a float WAV. Past 4 GB the file is RF64, whatever `n_samples` is."""
    with _wav(path, sample_rate, n_channels, 32, None) as append:
        yield append


def write_wav(path: Path, audio: Tensor, sample_rate: int) -> None:
    """Write (samples) or (channels, samples)."""
    with wav_writer(path, sample_rate, len(audio) if audio.ndim > 1 else 1) as append:
        append(audio)


def encode_flac(audio: Tensor, sample_rate: int) -> bytes:
    """Mono samples between -1 and 1 as a 16-bit FLAC file, for a page to play."""
    buffer = io.BytesIO()
    soundfile.write(buffer, audio.float().cpu().numpy(), sample_rate, "PCM_16", format="FLAC")
    return buffer.getvalue()


@contextmanager
def _wav(path: Path, sample_rate: int, n_channels: int, bits: int, time_reference: int | None) -> Iterator[Append]:
    def append(block: Tensor) -> None:
        samples = _frames(block, n_channels, bits, path)
        write(samples.view(np.uint8).reshape(-1, 4)[:, 4 - bits // 8 :].tobytes())

    def write(content: bytes) -> None:
        with _writing(path):
            while content:
                content = content[file.write(content) :]

    with Path(path).open("wb", buffering=0) as file:
        write(header := wave.header(sample_rate, n_channels, bits, 0, time_reference))
        yield append
        n_bytes = file.tell() - len(header)
        write(bytes(n_bytes % 2))
        file.seek(0)
        write(wave.header(sample_rate, n_channels, bits, n_bytes, time_reference))


@contextmanager
def _flac(path: Path, sample_rate: int, n_channels: int, bits: int, time_reference: int | None) -> Iterator[Append]:
    # libsndfile writes no tags but its own, so a comment of the same length keeps the timestamp's place.
    tag, stand_in = b"TIME_REFERENCE=", b"comment=0000000"
    layout = sample_rate, n_channels, f"PCM_{bits}", None, "FLAC", False
    with path.open("w+b", buffering=0) as handle, _writing(path):
        with soundfile.SoundFile(handle.fileno(), "w", *layout) as file:
            if time_reference is not None:
                file.comment = f"0000000{time_reference}"
            yield lambda block: file.write(_frames(block, n_channels, bits, path))
        handle.seek(0)
        if time_reference is not None and (position := handle.read(4096).lower().find(stand_in)) > 0:
            handle.seek(position)
            handle.write(tag)
        for _ in AudioFile(path).blocks():  # libsndfile doesn't report a last frame that found no room
            pass


def _frames(block: Tensor, n_channels: int, bits: int, path: Path) -> np.ndarray:
    """(samples, channels) of floats, or of 32-bit integers whose highest `bits` count."""
    samples = np.ascontiguousarray(block.detach().reshape(n_channels, -1).T.float().cpu().numpy(), "<f4")
    require(np.isfinite(samples).all(), f"{Path(path).name}: the result is not finite. Check the model's weights.")
    if bits == 32:
        return samples
    full_scale = 2 ** (bits - 1)
    return np.rint(samples * full_scale).clip(-full_scale, full_scale - 1).astype("<i4") << 32 - bits


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that a write was whole
        raise OSError(f"could not write {Path(path).name}. Check the free space on the disk.") from error
