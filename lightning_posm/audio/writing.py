"""The write stage: blocks of stems in, files out, whole or not at all."""

import errno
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
from lightning_posm.audio.metadata import Metadata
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


class Output(NamedTuple):
    """One file to write."""

    name: str  # without its suffix
    kind: Format
    sample_rate: int
    n_channels: int = 1
    metadata: Metadata = Metadata()

    @property
    def file_name(self) -> str:
        return f"{self.name}{self.kind.suffix}"

    def check(self) -> None:
        """Refuse what the format can't hold."""
        if self.kind.suffix == ".flac":
            rate, count = self.sample_rate, self.n_channels
            require(rate < 2**16 or rate % 10 == 0, f"FLAC can't hold a rate of {rate} Hz. Use --format wav or wav24.")
            require(count <= 8, f"FLAC can't hold {count} channels. Use --format wav or wav24.")


def write_stems(
    folder: Path | files.Destination,
    names: Sequence[str],
    blocks: Iterable[Tensor],
    sample_rate: int,
    kind: Format = FORMATS["wav"],
    time_reference: int | None = None,
    metadata: Metadata | None = None,
) -> list[str]:
    """Write `<name><suffix>` from blocks of (stems, samples) or (stems, channels, samples). Returns any notices.

    Args:
        metadata: Of the recording that the stems are from. It takes the place of `time_reference`.
    """
    blocks = iter(blocks)
    first = next(blocks)  # a recording that is refused leaves nothing behind
    kept = metadata.for_other_channels() if metadata else Metadata(time_reference)
    outputs = [Output(name, kind, sample_rate, first.shape[1] if first.ndim == 3 else 1, kept) for name in names]
    destination = folder if isinstance(folder, files.Destination) else files.Destination(folder, overwrite=True)
    return write_files(destination, outputs, chain([first], blocks))


def write_files(
    destination: files.Destination,
    outputs: Sequence[Output],
    blocks: Iterable[Sequence[Tensor] | Tensor],
    add_more: Callable[[Path], None] | None = None,
) -> list[str]:
    """Write all `outputs` or none, from blocks that each hold every output's next samples. Returns any notices.

    Whole numbers are written from floats once the peak is known, so that one gain can keep all of them from clipping.

    Args:
        add_more: Writes further files into the folder that it is given, once the audio is there.
    """
    for output in outputs:
        output.check()
    with destination.staged() as stage:
        floats = [
            stage / each.file_name if each.kind.bits == 32 else stage.parent / f"{n}.wav"
            for n, each in enumerate(outputs)
        ]
        peak = 0.0
        with ExitStack() as stack:
            writers = [
                stack.enter_context(_wav(path, each._replace(kind=FORMATS["wav"])))
                for path, each in zip(floats, outputs, strict=True)
            ]
            pool, written = stack.enter_context(ThreadPoolExecutor(1)), list[Future[None]]()
            for block in blocks:  # each is written while the next is made
                can_clip = (
                    part for part, each in zip(block, outputs, strict=True) if each.kind.bits < 32 and part.numel()
                )
                peak = max([peak, *(float(part.abs().max()) for part in can_clip)])
                _wait_for(written)
                written = [pool.submit(append, part) for append, part in zip(writers, block, strict=True)]
            _wait_for(written)
        gain = 1.0 if peak <= 1 else 0.999 / peak
        for source, output in zip(floats, outputs, strict=True):
            if output.kind.bits < 32:
                with (_flac if output.kind.suffix == ".flac" else _wav)(stage / output.file_name, output) as append:
                    for samples in AudioFile(source).blocks():
                        append(gain * samples)
                source.unlink()
        if add_more:
            add_more(stage)
    bits = min(output.kind.bits for output in outputs)
    return (
        [f"The stems would clip in {bits} bits, so all are lowered by {-20 * log10(gain):.2f} dB."] if gain < 1 else []
    )


def _wait_for(tasks: Iterable[Future[None]]) -> None:
    for task in tasks:
        task.result()


@contextmanager
def wav_writer(path: Path, sample_rate: int, n_channels: int, n_samples: int = 0) -> Iterator[Append]:
    """Yield a function that appends a block to a float WAV. Past 4 GB the file is RF64, whatever `n_samples` is."""
    with _wav(path, Output(Path(path).stem, FORMATS["wav"], sample_rate, n_channels)) as append:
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
def _wav(path: Path, output: Output) -> Iterator[Append]:
    _, (_, bits), sample_rate, n_channels, metadata = output

    def append(block: Tensor) -> None:
        samples = _frames(block, n_channels, bits, output.file_name)
        write(samples.view(np.uint8).reshape(-1, 4)[:, 4 - bits // 8 :].tobytes())

    def write(content: bytes) -> None:
        with _writing(output.file_name):
            while content:
                content = content[file.write(content) :]

    with Path(path).open("wb", buffering=0) as file:
        write(header := wave.header(sample_rate, n_channels, bits, 0, metadata))
        yield append
        n_bytes = file.tell() - len(header)
        write(bytes(n_bytes % 2))
        file.seek(0)
        write(wave.header(sample_rate, n_channels, bits, n_bytes, metadata))


@contextmanager
def _flac(path: Path, output: Output) -> Iterator[Append]:
    _, (_, bits), sample_rate, n_channels, metadata = output
    time_reference = metadata.time_reference
    # libsndfile writes no tags but its own, so a comment of the same length keeps the timestamp's place.
    tag, stand_in = b"TIME_REFERENCE=", b"comment=0000000"
    layout = sample_rate, n_channels, f"PCM_{bits}", None, "FLAC", False
    with path.open("w+b", buffering=0) as handle, _writing(output.file_name):
        with soundfile.SoundFile(handle.fileno(), "w", *layout) as file:
            if time_reference is not None:
                file.comment = f"0000000{time_reference}"
            yield lambda block: file.write(_frames(block, n_channels, bits, output.file_name))
        handle.seek(0)
        if time_reference is not None and (position := handle.read(4096).lower().find(stand_in)) > 0:
            handle.seek(position)
            handle.write(tag)
        for _ in AudioFile(path).blocks():  # libsndfile doesn't report a last frame that found no room
            pass


def _frames(block: Tensor, n_channels: int, bits: int, name: str) -> np.ndarray:
    """(samples, channels) of floats, or of 32-bit integers whose highest `bits` count."""
    samples = np.ascontiguousarray(block.detach().reshape(n_channels, block.shape[-1]).T.float().cpu().numpy(), "<f4")
    require(np.isfinite(samples).all(), f"{name}: the result is not finite. Check the model's weights.")
    if bits == 32:
        return samples
    full_scale = 2 ** (bits - 1)
    return np.rint(samples * full_scale).clip(-full_scale, full_scale - 1).astype("<i4") << 32 - bits


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that a write was whole
        is_full = getattr(error, "errno", None) in (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = ". Check the free space on the disk." if is_full else f" ({getattr(error, 'strerror', error)})."
        raise OSError(f"could not write {name}{remedy}") from error
