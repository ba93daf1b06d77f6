"""A corpus's tracks.csv, as a spreadsheet may have saved it."""

import logging
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lightning_posm.text import read_table

log = logging.getLogger(__name__)

NEEDS = "It needs a row with the headings track and origin, and under it a row for each track."


def read_origins(table: Path, tracks: Sequence[str]) -> dict[str, str]:
    """The origin of each of `tracks` that the table has. A table that is of no use gets a warning with the cause."""
    if not table.is_file():
        return {}
    cells = read_table(table, ("track", "origin"))
    rows = [(row["track"], row["origin"]) for _, row in cells or () if row["track"] and row["origin"]]
    if not rows:
        cause = (
            "has no columns named track and origin" if cells is None else "has no row with both a track and an origin"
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


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
