"""The chunks of WAV, RF64 and Broadcast WAV files, where decoders don't look or get it wrong."""

import os
import struct
from dataclasses import dataclass
from typing import IO

from lightning_posm.audio.metadata import Metadata

WRAP = 2**32  # bytes, at which a plain WAV's sizes start again from 0
PCM, FLOATS, EXTENSIBLE = 1, 3, 0xFFFE  # format tags
SUBFORMAT = bytes.fromhex("000000001000800000aa00389b71")  # follows the tag in an extensible format's GUID
LARGEST_METADATA, MOST_CHUNKS = 2**24, 1000
MARK = b"posm"  # the chunk that holds `files.mark`
# Chunks that no copy keeps: padding, and what sums up the samples or identifies the file.
NOT_COPIED = {b"junk", b"pad ", b"fllr", b"free", b"fact", b"peak", b"levl", b"md5 ", b"ovwf", b"ovvw", b"dgda", MARK}
NOT_COPIED |= {b"umid", b"uuid", b"minf"}


@dataclass(frozen=True)
class Layout:
    start: int  # the first sample's byte
    end: int  # the byte after the last sample
    size_is_wrong: bool  # as when the recorder crashed, or passed 4 GB
    tag: int  # such as `PCM`
    n_channels: int
    sample_rate: int
    frame_bytes: int
    metadata: Metadata
    form: bytes  # the whole fmt chunk
    is_rf64: bool

    @property
    def n_samples(self) -> int:
        """If the samples aren't compressed."""
        return (self.end - self.start) // (self.frame_bytes or 1)


def read_layout(file: IO[bytes]) -> Layout | None:
    """None unless `file` is a WAV with samples."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(12)
    if header[:4] not in (b"RIFF", b"RF64", b"BW64") or header[8:] != b"WAVE":
        return None
    chunks: dict[bytes, bytes] = {}
    others: list[tuple[bytes, bytes]] = []
    data = None
    for _ in range(MOST_CHUNKS):
        if len(chunk := file.read(8)) < 8:
            break
        (name, size), start = struct.unpack("<4sI", chunk), file.tell()
        if name == b"data" and data is None:
            declared = int.from_bytes(chunks[b"ds64"][8:16], "little") if b"ds64" in chunks else size
            size = _true_size(file, start, declared, length)
            data = start, start + size, size > declared
        elif name in (b"ds64", b"fmt ", b"bext", b"iXML"):
            chunks[name] = file.read(min(size, LARGEST_METADATA // 16))
        elif name.lower() not in {*NOT_COPIED, b"data"} and size <= min(LARGEST_METADATA, length - start):
            others += [(name, file.read(size))] if all(32 <= byte < 127 for byte in name) else []
        file.seek(start + size + size % 2)
    if data is None:
        return None
    form = chunks.get(b"fmt ", b"").ljust(26, b"\0")
    tag, n_channels, sample_rate, _, frame_bytes, _, _, _, mask, inner_tag = struct.unpack_from("<HHIIHHHHIH", form)
    tag, mask = (inner_tag, mask) if tag == EXTENSIBLE else (tag, 0)
    metadata = Metadata.of_wav(chunks.get(b"bext", b""), chunks.get(b"iXML", b""), mask, others)
    return Layout(
        *data, tag, n_channels, sample_rate, frame_bytes, metadata, chunks.get(b"fmt ", b""), b"ds64" in chunks
    )


def fmt_chunk(sample_rate: int, n_channels: int, bits: int, is_float: bool, channel_mask: int = 0) -> bytes:
    frame_bytes, tag = n_channels * bits // 8, FLOATS if is_float else PCM
    form = struct.pack("<HIIHH", n_channels, sample_rate, sample_rate * frame_bytes, frame_bytes, bits)
    if channel_mask:
        return struct.pack("<H", EXTENSIBLE) + form + struct.pack("<HHIH", 22, bits, channel_mask, tag) + SUBFORMAT
    return struct.pack("<H", tag) + form + bytes(2 * is_float)


def header(form: bytes, n_bytes: int, metadata: Metadata, mark: bytes = b"", is_rf64: bool = False) -> bytes:
    """All that precedes `n_bytes` of samples, whose fmt chunk is `form`.

    Its length doesn't depend on `n_bytes`: a chunk of padding gives its place to RF64's sizes where they are needed.
    """
    tag, _, _, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", form)
    chunks = _chunk(b"fmt ", form)
    if tag != PCM:
        chunks += _chunk(b"fact", struct.pack("<I", min(n_bytes // frame_bytes, WRAP - 1)))
    chunks += _chunk(MARK, mark) if mark else b""
    chunks += b"".join(_chunk(name, content) for name, content in metadata.wav_chunks(bits))
    total = 4 + 36 + len(chunks) + 8 + n_bytes + n_bytes % 2
    if total < WRAP - 1 and not is_rf64:
        start, size = b"RIFF" + struct.pack("<I", total) + b"WAVE" + _chunk(b"JUNK", bytes(28)), n_bytes
    else:
        sizes = _chunk(b"ds64", struct.pack("<QQQI", total, n_bytes, n_bytes // frame_bytes, 0))
        start, size = b"RF64" + struct.pack("<I", WRAP - 1) + b"WAVE" + sizes, WRAP - 1
    return start + chunks + b"data" + struct.pack("<I", size)


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def _true_size(file: IO[bytes], start: int, declared: int, length: int) -> int:
    """The declared size and what it has wrapped around by, if the samples end there. Or else all that is left."""
    left = length - start
    size = min(left, declared + max(0, left - declared) // WRAP * WRAP)
    return size if any(_ends_or_has_chunk(file, start + each, length) for each in {size, size + size % 2}) else left


def _ends_or_has_chunk(file: IO[bytes], offset: int, length: int) -> bool:
    remaining = length - offset - 8
    file.seek(offset)
    chunk = file.read(8)
    size = int.from_bytes(chunk[4:], "little")
    named = all(32 <= byte < 127 for byte in chunk[:4]) and size <= remaining
    is_tag = chunk[:3] in (b"ID3", b"TAG") and remaining < 2**24
    # Samples can look like a chunk's start by chance, but then no other chunk follows it.
    is_last = remaining - size < 2**16
    file.seek(offset + 8 + size + size % 2)
    return remaining < 0 or is_tag or (named and (is_last or all(32 <= byte < 127 for byte in file.read(4))))
