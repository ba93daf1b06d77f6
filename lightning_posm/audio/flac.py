"""The metadata blocks of FLAC files, of which libsndfile reads and writes only a few tags."""

import re
import shutil
import struct
from typing import IO

from lightning_posm.audio.metadata import Metadata

APPLICATION, COMMENTS, CUE_SHEET, PICTURE = 2, 4, 5, 6  # types of block
MARK = b"posm"  # the application whose block holds `files.mark`
TIME_REFERENCE, CHANNEL_MASK = b"TIME_REFERENCE=", b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK="
NOT_COPIED = (TIME_REFERENCE, CHANNEL_MASK, b"REPLAYGAIN_", b"UMID=", b"ORIGINATOR_REFERENCE=")
MOST_BLOCKS = 1000


def read_metadata(file: IO[bytes]) -> Metadata | None:
    """None unless `file` is a FLAC file."""
    blocks = _read_blocks(file)
    if not blocks:
        return None
    tags = _tags(next((content for kind, content in blocks if kind == COMMENTS), b""))
    lines = b"\n".join(tags)
    stamp = re.search(rb"(?im)^" + TIME_REFERENCE + rb"(\d{1,19})$", lines)
    mask = re.search(rb"(?im)^" + CHANNEL_MASK + rb"0x([0-9a-f]{1,8})$", lines)
    others = ((kind, content) for kind, content in blocks if kind in (APPLICATION, CUE_SHEET, PICTURE))
    return Metadata(
        time_reference=int(stamp[1]) if stamp else None,
        channel_mask=int(mask[1], 16) if mask else 0,
        tags=tuple(tag for tag in tags if not tag.upper().startswith(NOT_COPIED)),
        blocks=tuple(block for block in others if not block[1].startswith(MARK)),
    )


def copy_with_metadata(source: IO[bytes], target: IO[bytes], metadata: Metadata, mark: bytes) -> None:
    """Copy a FLAC file's frames, with `metadata` in place of its own."""
    tags = list(metadata.tags)
    if metadata.time_reference is not None:
        tags.append(TIME_REFERENCE + b"%d" % metadata.time_reference)
    if metadata.channel_mask:
        tags.append(CHANNEL_MASK + b"0x%04X" % metadata.channel_mask)
    comments = struct.pack("<II", 0, len(tags)) + b"".join(struct.pack("<I", len(tag)) + tag for tag in tags)
    blocks = [_read_blocks(source)[0], (APPLICATION, MARK + mark), (COMMENTS, comments), *metadata.blocks]
    target.write(b"fLaC")
    for number, (kind, content) in enumerate(blocks, 1):
        target.write(bytes([kind | 128 * (number == len(blocks))]) + len(content).to_bytes(3, "big") + content)
    shutil.copyfileobj(source, target)


def _read_blocks(file: IO[bytes]) -> list[tuple[int, bytes]]:
    """Each block's type and content. The file is left at its first frame."""
    file.seek(0)
    blocks: list[tuple[int, bytes]] = []
    is_last = file.read(4) != b"fLaC"
    while not is_last and len(blocks) < MOST_BLOCKS and len(head := file.read(4)) == 4:
        blocks.append((head[0] & 127, file.read(int.from_bytes(head[1:], "big"))))
        is_last = head[0] > 127
    return blocks


def _tags(comments: bytes) -> list[bytes]:
    """The tags of a Vorbis comment. They follow the encoder's name and their count, and each follows its length."""
    position, tags = 8 + int.from_bytes(comments[:4], "little"), list[bytes]()
    while position + 4 < len(comments):
        start = position + 4
        position = start + int.from_bytes(comments[position:start], "little")
        tags += filter(None, [comments[start:position]])
    return tags
