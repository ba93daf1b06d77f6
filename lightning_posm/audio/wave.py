"""The chunks of WAV, RF64 and Broadcast WAV files, where decoders don't look or get it wrong."""

import os
import re
import struct
from dataclasses import dataclass
from html import unescape
from typing import IO

WRAP = 2**32  # bytes, at which a plain WAV's sizes start again from 0
TIME_REFERENCE = slice(338, 346)  # within a bext chunk
BEXT_SIZE = 602
LARGEST_METADATA, MOST_CHUNKS = 2**20, 1000


@dataclass(frozen=True)
class Layout:
    end: int  # the byte after the last sample
    n_samples: int  # if the samples aren't compressed
    size_is_wrong: bool  # as when the recorder crashed, or passed 4 GB
    time_reference: int | None  # samples since midnight
    track_names: dict[int, str]  # by channel


def read_layout(file: IO[bytes]) -> Layout | None:
    """None unless `file` is a WAV with samples."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(12)
    if header[:4] not in (b"RIFF", b"RF64", b"BW64") or header[8:] != b"WAVE":
        return None
    chunks: dict[bytes, bytes] = {}
    data = None
    for _ in range(MOST_CHUNKS):
        if len(chunk := file.read(8)) < 8:
            break
        (name, size), start = struct.unpack("<4sI", chunk), file.tell()
        if name == b"data" and data is None:
            declared = int.from_bytes(chunks[b"ds64"][8:16], "little") if b"ds64" in chunks else size
            size = _true_size(file, start, declared, length)
            data = start + size, size, size > declared
        elif name in (b"ds64", b"fmt ", b"bext", b"iXML"):
            chunks[name] = file.read(min(size, LARGEST_METADATA))
        file.seek(start + size + size % 2)
    if data is None:
        return None
    frame_bytes, bext = int.from_bytes(chunks.get(b"fmt ", b"")[12:14], "little"), chunks.get(b"bext", b"")
    stamp = int.from_bytes(bext[TIME_REFERENCE], "little") if len(bext) >= TIME_REFERENCE.stop else None
    return Layout(data[0], data[1] // (frame_bytes or 1), data[2], stamp, _track_names(chunks.get(b"iXML", b""), bext))


def header(sample_rate: int, n_channels: int, bits: int, n_bytes: int, time_reference: int | None) -> bytes:
    """All that precedes `n_bytes` of samples, which are floats if they have 32 bits.

    Its length doesn't depend on `n_bytes`: a chunk of padding gives its place to RF64's sizes where they are needed.
    """
    frame_bytes, tag = n_channels * bits // 8, 3 if bits == 32 else 1
    form = struct.pack("<HHIIHH", tag, n_channels, sample_rate, sample_rate * frame_bytes, frame_bytes, bits)
    chunks = _chunk(b"fmt ", form + bytes(2 * (tag == 3)))
    if tag == 3:
        chunks += _chunk(b"fact", struct.pack("<I", min(n_bytes // frame_bytes, WRAP - 1)))
    if time_reference is not None:
        bext = bytearray(BEXT_SIZE)
        bext[TIME_REFERENCE] = time_reference.to_bytes(8, "little")
        chunks += _chunk(b"bext", bytes(bext))
    total = 4 + 36 + len(chunks) + 8 + n_bytes + n_bytes % 2
    if total < WRAP - 1:
        start, size = b"RIFF" + struct.pack("<I", total) + b"WAVE" + _chunk(b"JUNK", bytes(28)), n_bytes
    else:
        sizes = _chunk(b"ds64", struct.pack("<QQQI", total, n_bytes, n_bytes // frame_bytes, 0))
        start, size = b"RF64" + struct.pack("<I", WRAP - 1) + b"WAVE" + sizes, WRAP - 1
    return start + chunks + b"data" + struct.pack("<I", size)


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content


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


def _track_names(ixml: bytes, bext: bytes) -> dict[int, str]:
    """From iXML's track list, or else from the lines such as sTRK1=Vocals that recorders put in bext's description."""

    def field(tag: str, track: str) -> str:
        found = re.search(rf"<{tag}>([^<]*)<", track.replace("<![CDATA[", "").replace("]]>", ""))
        return unescape(found[1]).strip() if found else ""

    names = {}
    for number, track in enumerate(ixml.decode(errors="replace").split("<TRACK>")[1:], 1):
        index = field("INTERLEAVE_INDEX", track)
        names[(int(index) if index.isdecimal() and len(index) < 5 else number) - 1] = field("NAME", track)
    lines = re.findall(r"[a-z]TRK\d+=([^\r\n\0]*)", bext[:256].decode(errors="replace"))
    return {channel: name.strip() for channel, name in (names or dict(enumerate(lines))).items() if name.strip()}
