"""A corpus's tracks.csv, as a spreadsheet may have saved it."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lightning_posm.errors import InputError
from lightning_posm.text import read_text

log = logging.getLogger(__name__)

NEEDS = "It needs a row with the headings track and origin, and under it a row for each track."


def read_origins(table: Path, tracks: Sequence[str]) -> dict[str, str]:
    """The origin of each of `tracks` that the table has. A table that is of no use gets a warning with the cause."""
    if not table.is_file():
        return {}
    rows = _rows(table)
    if not rows:
        cause = (
            "has no columns named track and origin" if rows is None else "has no row with both a track and an origin"
        )
        log.warning("%s %s, and is ignored. %s", table, cause, NEEDS)
        return {}
    spellings: dict[str, str] = {}
    origins = {_folded(track): spellings.setdefault(_folded(origin), origin) for track, origin in rows}
    found = {track: origins[_folded(track)] for track in tracks if _folded(track) in origins}
    if not found:
        log.warning(
            "%s matches no track, and is ignored: it has %.60r, where a folder is named %.60r.",
            table,
            rows[0][0],
            tracks[0],
        )
    return found


def _rows(table: Path) -> list[tuple[str, str]] | None:
    """(track, origin) under the first line that has both headings, or None if no line has."""
    lines = io.StringIO(read_text(table), newline=None).readlines()
    is_heading = [
        {"track", "origin"} <= set(re.split(r"[\s\"']*[,;|\t][\s\"']*", f",{line.lower()},")) for line in lines
    ]
    if not any(is_heading):
        return None
    first = is_heading.index(True)
    delimiter = csv.Sniffer().sniff(lines[first], ",;\t|").delimiter
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[list[str]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise InputError(f"{table}: row {first + len(rows) + 1} can't be read ({error}). Close its quotes.") from error
    track, origin = ([_folded(cell) for cell in rows[0]].index(name) for name in ("track", "origin"))
    pairs = [(row[track].strip(), row[origin].strip()) for row in rows[1:] if len(row) > max(track, origin)]
    return [pair for pair in pairs if all(pair)]


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
