"""A corpus's tracks.csv, as a spreadsheet may have saved it."""

import codecs
import csv
import io
import logging
import unicodedata
from collections.abc import Sequence
from pathlib import Path

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
NEEDS = "It needs a row with the headings track and origin, and under it a row for each track."


def read_origins(table: Path, tracks: Sequence[str]) -> dict[str, str]:
    """The origin of each of `tracks` that the table has. A table that is of no use gets a warning with the cause."""
    if not table.is_file():
        return {}
    rows = _rows(_decoded(table.read_bytes()))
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


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")  # as Excel saves it on Windows


def _rows(text: str) -> list[tuple[str, str]] | None:
    """(track, origin) under the first row that has both headings, with whichever delimiter shows one."""
    for delimiter in DELIMITERS:
        try:
            rows = list(csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        for number, row in enumerate(rows):
            headings = [_folded(cell) for cell in row]
            if {"track", "origin"} <= set(headings):
                columns = headings.index("track"), headings.index("origin")
                pairs = (
                    (each[columns[0]].strip(), each[columns[1]].strip())
                    for each in rows[number + 1 :]
                    if len(each) > max(columns)
                )
                return [(track, origin) for track, origin in pairs if track and origin]
    return None


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
