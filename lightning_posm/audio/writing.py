"""The write stage: blocks of stems in, files out, whole or not at all."""

import io
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain
from math import log10
from pathlib import Path
from typing import NamedTuple

import soundfile
from torch import Tensor

from lightning_posm import files
from lightning_posm.audio.encoders import Encoding, Target, encoder
from lightning_posm.audio.metadata import Metadata
from lightning_posm.audio.reading import AudioFile
from lightning_posm.errors import require

FORMATS = {
    "wav": Encoding(".wav", 32, is_float=True),
    "wav24": Encoding(".wav", 24),
    "wav16": Encoding(".wav", 16),
    "flac": Encoding(".flac", 24, container="FLAC"),
    "flac16": Encoding(".flac", 16, container="FLAC"),
}
FLOAT_WAV, DOUBLE_WAV = FORMATS["wav"], Encoding(".wav", 64, is_float=True)


class Output(NamedTuple):
    """One file to write."""

    name: str  # without its suffix
    kind: Encoding
    sample_rate: int
    n_channels: int = 1
    metadata: Metadata = Metadata()
    original: AudioFile | None = None  # that it is a drop-in copy of. A copy keeps its level, and never clips
    is_whole: bool = True  # whether it starts where that original does
    spare_name: str = ""  # of the float WAV that takes a copy's place if it would clip

    @property
    def file_name(self) -> str:
        return f"{self.name}{self.kind.suffix}"

    def check(self) -> None:
        """Refuse what the format can't hold."""
        if self.kind.container == "FLAC":
            rate, count = self.sample_rate, self.n_channels
            require(rate < 2**16 or rate % 10 == 0, f"FLAC can't hold a rate of {rate} Hz. Use --format wav or wav24.")
            require(count <= 8, f"FLAC can't hold {count} channels. Use --format wav or wav24.")

    def target(self, folder: Path, run: str) -> Target:
        return Target(
            folder / self.file_name,
            self.kind,
            self.sample_rate,
            self.n_channels,
            self.metadata,
            mark=files.mark(run, self.file_name),
            original=self.original,
            is_whole=self.is_whole,
        )


def write_stems(
    folder: Path | files.Destination,
    names: Sequence[str],
    blocks: Iterable[Tensor],
    sample_rate: int,
    kind: Encoding = FLOAT_WAV,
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
    destination = folder if isinstance(folder, files.Destination) else files.Destination(Path(folder), overwrite=True)
    return write_files(destination, outputs, chain([first], blocks), files.digest(names))


def write_files(
    destination: files.Destination,
    outputs: Sequence[Output],
    blocks: Iterable[Sequence[Tensor] | Tensor],
    run: str,
    add_more: Callable[[Path], None] | None = None,
) -> list[str]:
    """Write all `outputs` or none, from blocks that each hold every output's next samples. Returns any notices.

    Whole numbers are written from floats once the peaks are known, so that one gain can keep all of them from clipping.

    Args:
        run: For each file's `files.mark`.
        add_more: Writes further files into the folder that it is given, once the audio is there.
    """
    for output in outputs:
        output.check()
    notices = []
    with destination.staged() as stage:
        drafts = [
            each.target(stage, run) if each.kind.is_float else _draft(each, stage.parent / f"{n}.wav")
            for n, each in enumerate(outputs)
        ]
        peaks = _write_together(drafts, blocks)
        highest = max(
            peak * (not (each.kind.is_float or each.original)) for each, peak in zip(outputs, peaks, strict=True)
        )
        gain = 1.0 if highest <= 1 else 0.999 / highest
        for output, draft, peak in zip(outputs, drafts, peaks, strict=True):
            if output.kind.is_float:
                continue
            if output.original and peak > 1:
                notices.append(
                    f"{output.file_name} would clip, so it comes back as the float WAV {output.spare_name}.wav."
                )
                output = output._replace(name=output.spare_name, kind=FLOAT_WAV, original=None)
            with encoder(output.target(stage, run)) as append:
                for samples in AudioFile(draft.path).blocks(f"float{draft.encoding.bits}"):
                    append(gain * samples)
            draft.path.unlink()
        if add_more:
            add_more(stage)
    if gain < 1:
        bits = min(output.kind.bits for output in outputs)
        notices.append(f"The stems would clip in {bits} bits, so all are lowered by {-20 * log10(gain):.2f} dB.")
    return notices


def _draft(output: Output, path: Path) -> Target:
    """A float WAV that can hold every bit of the output."""
    return Target(path, DOUBLE_WAV if output.kind.bits > 24 else FLOAT_WAV, output.sample_rate, output.n_channels)


def _write_together(targets: Sequence[Target], blocks: Iterable[Sequence[Tensor] | Tensor]) -> list[float]:
    """Write each block while the next is made, and return each file's peak."""
    peaks = [0.0] * len(targets)
    with ExitStack() as stack:
        writers = [stack.enter_context(encoder(target)) for target in targets]
        pool, writing = stack.enter_context(ThreadPoolExecutor(1)), list[Future[None]]()

        def write(n: int, part: Tensor) -> None:
            if part.numel():
                writers[n](part)
                peaks[n] = max(peaks[n], float(part.detach().abs().max()))

        for block in chain(blocks, [()]):
            for task in writing:
                task.result()
            writing = [pool.submit(write, n, part) for n, part in enumerate(block)]
    return peaks


def write_wav(path: Path, audio: Tensor, sample_rate: int) -> None:
    """Write (samples) or (channels, samples) as a float WAV."""
    with encoder(Target(Path(path), FLOAT_WAV, sample_rate, len(audio) if audio.ndim > 1 else 1)) as append:
        append(audio)


def encode_flac(audio: Tensor, sample_rate: int) -> bytes:
    """Mono samples between -1 and 1 as a 16-bit FLAC file, for a page to play."""
    buffer = io.BytesIO()
    soundfile.write(buffer, audio.float().cpu().numpy(), sample_rate, "PCM_16", format="FLAC")
    return buffer.getvalue()
