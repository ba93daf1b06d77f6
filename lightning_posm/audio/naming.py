"""Names for what is written, which every common file system can hold."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

LONGEST_TRACK_NAME = 60  # characters
LONGEST_BYTES = 230  # in UTF-8, which leaves room for a number and an extension within the usual 255
RESERVED = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9]) *(?=\.|$)", re.IGNORECASE)  # Windows's devices


def name_of(path: Path) -> str:
    """A name for what is made of a file. It is the file's own, where every system can hold that."""
    return as_portable(path.stem) or "_"  # "...wav" must not lead to the parent


def as_file_name(text: str) -> str:
    """Text from inside a file, with nothing that leads to another folder. It may be empty."""
    kept = (each if unicodedata.category(each)[0] in "LMN" or each in " ._()+&-" else "_" for each in text)
    return as_portable("".join(kept)[:LONGEST_TRACK_NAME].lstrip(" ."))


def distinct(names: Sequence[str]) -> list[str]:
    """The names, numbered where an earlier one is the same in any letter case."""
    chosen: dict[str, str] = {}
    reserved, numbers = set(map(_folded, names)), defaultdict[str, Iterator[int]](lambda: count(2))
    for name in names:
        if _folded(name) in chosen:
            numbered = (f"{name}-{n}" for n in numbers[_folded(name)])
            name = next(each for each in numbered if _folded(each) not in chosen and _folded(each) not in reserved)
        chosen[_folded(name)] = name
    return list(chosen.values())


def as_portable(name: str) -> str:
    """`name` without what Windows forbids, and no longer than any common file system allows."""
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)
    while len(name.encode(errors="replace")) > LONGEST_BYTES:
        name = name[:-1]
    found = RESERVED.match(name)
    return (f"{found[1]}_{name[found.end(1) :]}" if found else name).rstrip(" .")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
