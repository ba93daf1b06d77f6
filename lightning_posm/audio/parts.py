"""Finding the parts of MP3 and Ogg files that were joined, padded or tagged. Each part decodes as a file of its own."""

import io
import mmap
import re
import zlib
from typing import IO, Any

MP3_RATES = (44100, 48000, 32000)  # of MPEG-1
MP3_KBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
MP3_TAGS = (b"TAG", b"LYRICSBEGIN", b"APETAGEX")
_FRAME_OR_TAG = re.compile(rb"\xff[\xe2-\xfb]|ID3[\x02-\x04]\0")
_NOT_ZERO = re.compile(rb"[^\0]")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

Bytes = mmap.mmap | bytes


def is_mp3(data: Bytes) -> bool:
    return _starts_run(data, _past_tags(data, 0))


def mp3_parts(data: Bytes) -> tuple[list[range], int]:
    """Each run of frames, and how often something other than a tag lies between two. Nothing if it isn't an MP3."""
    if not is_mp3(data):
        return [], 0
    parts, n_breaks, position = [], 0, _past_tags(data, 0)
    while position < len(data):
        start = position
        while (size := _frame_size(data, position)) and position + size <= len(data):
            if position > start and _starts_a_file(data, position):
                break
            position += size
        parts.append(range(start, position))
        expected = position = _past_tags(data, position)
        while position < len(data) and not _starts_run(data, position):
            found = _FRAME_OR_TAG.search(data, position + 1)
            position = _past_tags(data, found.start()) if found else len(data)
        n_breaks += expected < position < len(data) and not data[expected : expected + 11].startswith(MP3_TAGS)
    return parts, n_breaks


def ogg_parts(data: Bytes) -> list[range]:
    """Each link of a chain. Nothing if it isn't an Ogg file."""
    starts, position, in_first_pages = [], 0, False
    while len(page := data[position : position + 27]) == 27 and page.startswith(b"OggS"):
        is_first_page = bool(page[5] & 2)
        if is_first_page and not in_first_pages:
            starts.append(position)
        in_first_pages = is_first_page
        position += 27 + page[26] + sum(data[position + 27 : position + 27 + page[26]])
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(data)], strict=False)]


def bad_ogg_pages(data: Bytes) -> int:
    """How many pages are missing, broken off or fail their checksum. A decoder skips those in silence."""
    count = position = 0
    numbers: dict[bytes, int] = {}
    while len(head := data[position : position + 27]) == 27:
        end = position + 27 + head[26] + sum(data[position + 27 : position + 27 + head[26]])
        if head.startswith(b"OggS") and _ogg_checksum(head[:22] + bytes(4) + data[position + 26 : end]) == head[22:26]:
            stream, number = head[14:18], int.from_bytes(head[18:22], "little")
            count += stream in numbers and not head[5] & 2 and number > numbers[stream] + 1
            numbers[stream], position = number, end
        elif (following := data.find(b"OggS", position + 1)) >= 0:
            position, count, numbers = following, count + 1, {}
        else:
            return count + head.startswith(b"OggS")  # anything else at the end is a tag
    return count


def _ogg_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with every bit order reversed, and with no inversion."""
    reflected = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return reflected.to_bytes(4, "big").translate(_REVERSED_BITS)


class Window(io.RawIOBase):
    """A part of a file as a whole file, with no name for a decoder to go by."""

    def __init__(self, file: IO[bytes], part: range, seekable: bool = True) -> None:
        self._file, self._part, self._position, self._seekable = file, part, 0, seekable

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._seekable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, len(self._part))[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._part.start + min(self._position, len(self._part)))
        content = self._file.read(max(0, min(len(buffer), len(self._part) - self._position)))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _frame_size(data: Bytes, position: int) -> int:
    """The size in bytes of the layer III frame at `position`, or 0 if there is none."""
    head = data[position : position + 4]
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return 0
    version, rate_index = head[1] >> 3 & 3, head[2] >> 2 & 3  # the version is 3 for MPEG-1, 2 for 2 and 0 for 2.5
    kbits = MP3_KBITS[version == 3][head[2] >> 4]
    if version == 1 or rate_index == 3 or not kbits:
        return 0
    rate, padding = MP3_RATES[rate_index] >> min(3 - version, 2), head[2] >> 1 & 1
    return (144_000 if version == 3 else 72_000) * kbits // rate + padding


def _starts_run(data: Bytes, position: int) -> bool:
    """Four frames in a row are no accident."""
    for _ in range(4):
        if not (size := _frame_size(data, position)):
            return False
        position += size
    return True


def _starts_a_file(data: Bytes, position: int) -> bool:
    """Whether the frame is the silent one in which an encoder describes its file."""
    return data[position + 6 : position + 40].lstrip(b"\0").startswith((b"Xing", b"Info", b"VBRI"))


def _past_tags(data: Bytes, position: int) -> int:
    """The first byte from `position` on that is neither padding nor part of an ID3v2 tag."""
    while found := _NOT_ZERO.search(data, position):
        position = found.start()
        if len(tag := data[position : position + 10]) < 10 or not tag.startswith(b"ID3"):
            return position
        position += 10 + sum((byte & 127) << 7 * n for n, byte in enumerate(tag[:5:-1])) + 10 * bool(tag[5] & 16)
    return len(data)
