"""Listing a corpus of fixed mixtures: a manifest, or the folders of WSJ0-2mix, WHAMR!, LibriMix or SMS-WSJ."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from lightning_posm import audio, names
from lightning_posm.audio import naming
from lightning_posm.errors import InputError, require
from lightning_posm.text import read_table

SPLIT_NAMES = {"train": r"tr|train.*", "valid": r"cv(_.*)?|dev.*|val.*", "test": r"tt|test.*|eval.*"}
# The folder of the mixtures, and the ending of the sources' folders s1, s2 and so on. The first that is there counts.
MIXTURES = {"mix_both_reverb": "_reverb", "mix_clean_reverb": "_reverb", "mix_both": "", "mix_clean": "", "mix": ""}
MIXTURES |= {"mix_both_anechoic": "_anechoic", "mix_clean_anechoic": "_anechoic"}
OBSERVATIONS = "observation"  # SMS-WSJ's mixtures. A talker's image is the sum of their `early` and their `tail`.
DEPTH, WIDTH = 4, 12  # A layout is looked for so many folders down, in so many subfolders of each.
NOISE = re.compile(r"noise([ _-]?\d+)?")
SUFFIXES = tuple(audio.SUFFIXES)


class Row(NamedTuple):
    """A mixture and its references. Paths are text, since a corpus has hundreds of thousands."""

    split: str
    name: str
    mixture: str
    sources: Mapping[str, tuple[str, ...]]  # Each is the sum of these files.
    place: str  # for an error message


def list_rows(root: Path, named: Collection[str] = ()) -> list[Row]:
    """The mixtures of a manifest or a known layout, or none if `root` is a folder of another kind.

    Args:
        named: Sources that the user asked for. A column of such a name is a source, even if it is called noise.
    """
    if root.is_file():
        return _of_manifest(root, named)
    found = list(_layouts(root, DEPTH))
    choices = ", ".join(path.relative_to(root).as_posix() for path in found[:8])
    require(len(found) < 2, f"{root} holds several versions of a corpus. Give the folder of one: {choices}.")
    if not found:
        return []
    rows = list(_of_sms_wsj(found[0]) if (found[0] / OBSERVATIONS).is_dir() else _of_split_folders(found[0]))
    require(rows, f"{found[0]} has the folders of a corpus of mixtures, but no audio in them. Check the path.")
    return rows


def _split_of(word: str) -> str | None:
    return next((split for split, pattern in SPLIT_NAMES.items() if re.fullmatch(pattern, word.lower())), None)


def _of_manifest(path: Path, named: Collection[str]) -> list[Row]:
    """Every column that holds audio files is a source, but for the mixture and the noise."""
    table = read_table(path, ("split", "mixture"))
    if not table:
        cause = "no row with the headings split and mixture" if table is None else "no row under its headings"
        raise InputError(f"{path} has {cause}. A manifest needs those two columns, and one for each source.")
    columns = [key for key in table[0][1] if any(cells[key].lower().endswith(SUFFIXES) for _, cells in table)]
    columns = [key for key in columns if key != "mixture" and (key in named or not NOISE.fullmatch(key))]
    require(columns, f"{path} has no column of audio files beside the mixtures. Add one for each source.")
    sources = names.source_names([re.sub(r"(?<=[^\W\d_])[ _]*(\d+)$", r"-\1", key) for key in columns])
    splits = {word: _split_of(word) for word in {cells["split"] for _, cells in table}}
    folder, rows = os.path.join(path.resolve().parent, ""), []  # noqa: PTH118 (it ends in a separator)

    def located(cell: str) -> str:
        cell = os.path.expanduser(cell.replace("\\", "/"))  # noqa: PTH111 (as text, for speed)
        return cell if os.path.isabs(cell) else folder + cell  # noqa: PTH117

    for number, cells in table:
        place, split = f"{path}, row {number}", splits[cells["split"]]
        if split is None:
            raise InputError(f"{place}: the split is {cells['split']!r:.40}. Make it train, valid or test.")
        own = {name: (located(cells[key]),) for name, key in zip(sources, columns, strict=True) if cells[key]}
        require(cells["mixture"] and own, f"{place}: the mixture or all of its sources are left empty. Fill them in.")
        rows.append(Row(split, "", located(cells["mixture"]), own, place))
    return [each for split in SPLIT_NAMES for each in _with_names([row for row in rows if row.split == split])]


def _with_names(rows: list[Row]) -> list[Row]:
    """A mixture is called after its file, or if that doesn't tell it from the others, after its folder or both."""
    parts = [row.mixture.rpartition(".")[0].replace("\\", "/").split("/")[-2:] for row in rows]
    files, folders = [each[-1] for each in parts], [each[0] for each in parts]
    if len(set(files)) < len(rows) or set(map(str.lower, files)) <= {"mix", "mixture"}:
        files = folders if len(set(folders)) == len(rows) else ["-".join(each) for each in parts]
    if rows and rows[0].split != "train":  # The names of these become folders.
        files = naming.distinct([naming.as_portable(name) or "_" for name in files])
    return [row._replace(name=name) for row, name in zip(rows, files, strict=True)]


def _subfolders(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        return sorted(Path(each.path) for each in entries if each.is_dir() and not each.name.startswith("."))


def _mixtures_in(split: Path) -> str | None:
    return next(
        (kind for kind, end in MIXTURES.items() if (split / kind).is_dir() and (split / f"s1{end}").is_dir()), None
    )


def _layouts(folder: Path, depth: int) -> Iterator[Path]:
    """The folders that hold a whole corpus, or one split of it."""
    inner = _subfolders(folder)[:WIDTH]
    if (folder / OBSERVATIONS).is_dir() or any(map(_mixtures_in, [folder, *inner])):
        yield folder
    elif depth:
        for each in inner:
            yield from _layouts(each, depth - 1)


def _audio_in(folder: Path) -> list[str]:
    files = os.listdir(folder)  # noqa: PTH208 (as text, for speed)
    return sorted(name for name in files if name.lower().endswith(SUFFIXES) and not name.startswith("."))


def _of_split_folders(root: Path) -> Iterator[Row]:
    """`<split>/<mix or s1 or s2>/<name>.wav`."""
    for folder in [root] if _mixtures_in(root) else _subfolders(root):
        kind, split = _mixtures_in(folder), _split_of(folder.resolve().name)
        if kind is None:
            continue
        if split is None:
            raise InputError(f"{folder} holds mixtures, but its name is no split. Call it tr, cv or tt.")
        parts = [each for n in range(1, 10) if (each := folder.resolve() / f"s{n}{MIXTURES[kind]}").is_dir()]
        talkers, mixtures = names.numbered([names.SPEECH] * len(parts)), folder.resolve() / kind
        for file in _audio_in(mixtures):
            sources = {name: (f"{part}/{file}",) for name, part in zip(talkers, parts, strict=True)}
            yield Row(split, file.rpartition(".")[0], f"{mixtures}/{file}", sources, f"The mixture {file}")


def _of_sms_wsj(root: Path) -> Iterator[Row]:
    """`observation/<split>/<name>.wav`, with `early/` and `tail/<split>/<name>_<talker>.wav`."""
    root = root.resolve()
    is_whole = (root / "early").is_dir() and (root / "tail").is_dir()
    require(is_whole, f"{root} lacks SMS-WSJ's folders early and tail, the references. Write it with WRITE_ALL=True.")
    for folder in _subfolders(root / OBSERVATIONS):
        split, files = _split_of(folder.name), _audio_in(folder)
        if split and files:
            first = files[0].rpartition(".")[0]
            count = sum((root / "early" / folder.name / f"{first}_{n}.wav").exists() for n in range(9))
            talkers = names.numbered([names.SPEECH] * max(2, count))
            for file in files:
                name = file.rpartition(".")[0]
                sources = {
                    talker: tuple(f"{root}/{part}/{folder.name}/{name}_{n}.wav" for part in ("early", "tail"))
                    for n, talker in enumerate(talkers)
                }
                yield Row(split, name, f"{folder}/{file}", sources, f"The mixture {file}")
