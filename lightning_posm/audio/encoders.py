"""The encoders. Each writes one file, in an `Encoding` of ours or in that of the file that it is to replace."""

import errno
import re
import shutil
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile
from torch import Tensor

from lightning_posm.audio import flac, wave
from lightning_posm.audio.metadata import Metadata
from lightning_posm.audio.reading import AudioFile
from lightning_posm.errors import require

Append = Callable[[Tensor], None]

SUBTYPE_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}
SUBTYPE_BITS |= {"ALAC_16": 16, "ALAC_20": 20, "ALAC_24": 24, "ALAC_32": 32}
LOSSLESS_CODECS = ("alac", "flac", "wavpack", "tta", "pcm_s", "pcm_u", "pcm_f")  # as FFmpeg's names for them start
W64_SUFFIX = bytes.fromhex("f3acd3118cd100c04f8edb8a")  # follows the name of a Wave64 chunk


class Encoding(NamedTuple):
    suffix: str
    bits: int
    is_float: bool = False  # floats can't clip
    container: str = "WAV"  # as libsndfile names it, or else "PyAV"


class Target(NamedTuple):
    """All that an encoder is told of the file to write."""

    path: Path
    encoding: Encoding
    sample_rate: int
    n_channels: int
    metadata: Metadata = Metadata()
    mark: bytes = b""
    original: AudioFile | None = None  # whose format it takes in every detail
    is_whole: bool = True  # whether it starts where the original does, so that its markers still hold


def encoding_of(file: AudioFile) -> Encoding | None:
    """The file's own encoding, or None if it is lossy, or holds more than one stream of audio."""
    suffix = file.path.suffix
    if layout := file.layout:
        is_plain = layout.tag in (wave.PCM, wave.FLOATS) and layout.frame_bytes % layout.n_channels == 0
        valid_bits = struct.unpack_from("<H", layout.form, 18)[0] if len(layout.form) >= 40 else 0
        bits = valid_bits or struct.unpack_from("<H", layout.form, 14)[0]
        return Encoding(suffix, bits, layout.tag == wave.FLOATS) if is_plain else None
    with file.container() as container:
        stream, n_pictures = container.streams.audio[0], sum(_is_cover(each) for each in container.streams.video)
        codec, sample_format, is_alone = (
            stream.codec_context.name,
            stream.format,
            len(container.streams) == 1 + n_pictures,
        )
    if not (is_alone and codec.startswith(LOSSLESS_CODECS)):
        return None
    with suppress(soundfile.LibsndfileError):
        info = soundfile.info(file.stored)
        if info.subtype in SUBTYPE_BITS:
            kind = "RIFX" if info.format.startswith("WAV") else info.format
            return Encoding(suffix, SUBTYPE_BITS[info.subtype], info.subtype in ("FLOAT", "DOUBLE"), kind)
    is_float = sample_format.name.startswith(("flt", "dbl"))
    has_all_bits = is_float or codec.startswith(("pcm_s32", "wavpack"))  # the others keep 24 bits in 32
    return Encoding(suffix, sample_format.bits if has_all_bits else min(sample_format.bits, 24), is_float, "PyAV")


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & stream.disposition.attached_pic)


@contextmanager
def encoder(target: Target) -> Iterator[Append]:
    """Yield a function that appends a block of (channels, samples) to the file."""
    write = {"WAV": _wav, "FLAC": _flac, "PyAV": _with_pyav}.get(target.encoding.container, _with_libsndfile)
    with write(target) as append:
        yield lambda block: append(_frames(block, target))


def _frames(block: Tensor, target: Target) -> np.ndarray:
    """(samples, channels) of floats, or of 32-bit integers whose highest bits count."""
    bits, samples = target.encoding.bits, block.detach().reshape(target.n_channels, block.shape[-1]).T
    is_double = bits > 32 if target.encoding.is_float else bits > 24
    frames = np.ascontiguousarray((samples.double() if is_double else samples.float()).cpu().numpy())
    require(np.isfinite(frames).all(), f"{target.path.name}: the result is not finite. Check the model's weights.")
    if target.encoding.is_float:
        return frames
    full_scale = 2 ** (bits - 1)
    return np.rint(frames * full_scale).clip(-full_scale, full_scale - 1).astype("<i4") << 32 - bits


@contextmanager
def _wav(target: Target) -> Iterator[Callable[[np.ndarray], None]]:
    _, bits, is_float, _ = target.encoding
    layout = target.original.layout if target.original else None
    mask = target.metadata.channel_mask
    form = layout.form if layout else wave.fmt_chunk(target.sample_rate, target.n_channels, bits, is_float, mask)
    width = layout.frame_bytes // layout.n_channels if layout else bits // 8

    def header(n_bytes: int) -> bytes:
        return wave.header(form, n_bytes, target.metadata, target.mark, is_rf64=bool(layout and layout.is_rf64))

    def append(frames: np.ndarray) -> None:
        by_sample = frames.view(np.uint8).reshape(-1, frames.itemsize)[:, frames.itemsize - width :]
        write((by_sample ^ 128 if width == 1 else by_sample).tobytes())  # 8-bit samples are unsigned

    def write(content: bytes) -> None:
        with _writing(target):
            while content:
                content = content[file.write(content) :]

    with target.path.open("wb", buffering=0) as file:
        write(header(0))
        start = file.tell()
        yield append
        n_bytes = file.tell() - start
        write(bytes(n_bytes % 2))
        file.seek(0)
        write(header(n_bytes))


@contextmanager
def _flac(target: Target) -> Iterator[Callable[[np.ndarray], None]]:
    bare, bits = target.path.with_name(".frames"), target.encoding.bits
    subtype = "PCM_S8" if bits == 8 else f"PCM_{bits}"
    with _writing(target):
        with _sound_file(bare, target, subtype, "FILE", "FLAC") as file:
            yield file.write
        with bare.open("rb") as source, target.path.open("wb") as copy:
            flac.copy_with_metadata(source, copy, target.metadata, target.mark)
        bare.unlink()
        for _ in AudioFile(target.path).blocks():  # libsndfile doesn't report a last frame that found no room
            pass


@contextmanager
def _sound_file(path: Path, target: Target, subtype: str, endian: str, container: str) -> Iterator[soundfile.SoundFile]:
    layout = target.sample_rate, target.n_channels, subtype, endian, container
    with path.open("w+b", buffering=0) as handle, soundfile.SoundFile(handle.fileno(), "w", *layout, False) as file:
        yield file


class _Chunked(NamedTuple):
    """How a container lays out its chunks."""

    first: int  # the position of the first chunk
    head: str  # a chunk's name and size, for `struct`
    counted: int  # bytes of that head which the size includes
    alignment: int
    total: tuple[int, str, int] | None  # where the file's size stands, its format, and the bytes that it leaves out


CHUNKED = {
    "AIFF": _Chunked(12, ">4sI", 0, 2, (4, ">I", 8)),
    "RIFX": _Chunked(12, ">4sI", 0, 2, (4, ">I", 8)),
    "CAF": _Chunked(8, ">4sQ", 0, 1, None),
    "W64": _Chunked(40, "<16sQ", 24, 8, (16, "<Q", 0)),
}


@contextmanager
def _with_libsndfile(target: Target) -> Iterator[Callable[[np.ndarray], None]]:
    """libsndfile writes the samples. The original's other chunks, such as its markers, are then added."""
    assert target.original
    info, layout = soundfile.info(target.original.stored), CHUNKED.get(target.encoding.container)
    with _writing(target):
        with _sound_file(target.path, target, info.subtype, info.endian, info.format) as file:
            yield file.write
        if layout is None:
            return
        with target.original.stored.open("rb") as original, target.path.open("rb") as copy:
            written = {name for name, _ in _chunks(copy, layout)}
            chunks = [each for each in _chunks(original, layout) if target.is_whole and each[0] not in written]
        _insert([(wave.MARK + W64_SUFFIX * bool(layout.counted), target.mark), *chunks], target.path, layout)


def _insert(chunks: list[tuple[bytes, bytes]], path: Path, layout: _Chunked) -> None:
    """Put `chunks` in front of a file's samples. After them, libsndfile would take a Wave64's for more samples."""
    bare = path.rename(path.parent.with_name("bare"))
    with bare.open("rb") as source, path.open("wb") as copy:
        start = re.search(rb"data|SSND", source.read(4096))
        assert start
        source.seek(0)
        copy.write(source.read(start.start()))
        for name, content in chunks:
            copy.write(struct.pack(layout.head, name, len(content) + layout.counted) + content)
            copy.write(bytes(-copy.tell() % layout.alignment))
        shutil.copyfileobj(source, copy)
        if layout.total:
            (position, form, left_out), size = layout.total, copy.tell()
            copy.seek(position)
            copy.write(struct.pack(form, size - left_out))
    bare.unlink()


def _chunks(file: IO[bytes], layout: _Chunked) -> Iterator[tuple[bytes, bytes]]:
    """The names and contents of the chunks that a copy may keep. The samples are too large to be among them."""
    position, length, head = layout.first, file.seek(0, 2), struct.Struct(layout.head)
    for _ in range(wave.MOST_CHUNKS):
        if position + head.size > length:
            return
        file.seek(position)
        name, size = head.unpack(file.read(head.size))
        size = max(0, size - layout.counted)
        is_copied = name[:4].lower() not in {*wave.NOT_COPIED, b"data", b"ssnd", b"fver"}
        if is_copied and size <= min(wave.LARGEST_METADATA, length - file.tell()):
            yield name, file.read(size)
        position += head.size + size + -size % layout.alignment


@contextmanager
def _with_pyav(target: Target) -> Iterator[Callable[[np.ndarray], None]]:
    import av

    assert target.original
    with target.original.container() as container:
        source, tags = container.streams.audio[0], dict(container.metadata)
        codec, sample_format, layout = source.codec_context.name, source.format.name, source.layout.name
        muxer = "mp4" if codec == "flac" and "mp4" in container.format.name else container.format.name.split(",")[0]
        muxer = {".m4a": "ipod", ".mp4": "mp4"}.get(target.encoding.suffix.lower(), muxer) if muxer == "mov" else muxer
    with _writing(target), av.open(str(target.path), "w", muxer) as copy:
        copy.metadata.update({"comment": target.mark.decode()} | tags)
        stream = copy.add_stream(codec, target.sample_rate, format=sample_format, layout=layout)
        assert isinstance(stream, av.AudioStream)

        def append(frames: np.ndarray) -> None:
            packed = {"int32": "s32", "float32": "flt", "float64": "dbl"}[frames.dtype.name]
            frame = av.AudioFrame.from_ndarray(frames.reshape(1, -1), packed, layout)
            frame.sample_rate = target.sample_rate
            copy.mux(stream.encode(frame))

        yield append
        copy.mux(stream.encode(None))


@contextmanager
def _writing(target: Target) -> Iterator[None]:
    try:
        yield
    except (OSError, soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that a write was whole
        is_full = getattr(error, "errno", None) in (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = ". Check the free space on the disk." if is_full else f" ({getattr(error, 'strerror', error)})."
        raise OSError(f"could not write {target.path.name}{remedy}") from error
