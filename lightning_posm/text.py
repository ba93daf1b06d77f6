"""Text that users wrote: reading their YAML files and tables, and showing their names in a terminal."""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lightning_posm.errors import InputError, require

_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """`text` with its control characters spelled out, so that a terminal shows them and doesn't obey them."""
    return _CONTROL_CHARACTERS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def read_yaml(path: Path) -> dict[str, Any]:
    """The settings in a YAML file. As in a config, 1e-3 is a number and 2024-05-01 is text."""
    import jsonargparse
    import yaml

    try:
        settings = jsonargparse.get_loader("yaml")(read_text(path))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else " ".join(str(error).split())[:300]
        raise InputError(f"{path} is not YAML: {cause}") from error
    require(isinstance(settings, dict), f"{path} holds no settings. See configs/quick.yaml for an example.")
    return settings


def read_text(path: Path) -> str:
    """The text of a file in any encoding that editors and spreadsheets save."""
    import charset_normalizer

    require(path.is_file(), f"{path}: no such file. Check the path.")
    decoded = charset_normalizer.from_path(path, cp_isolation=["utf_8", "utf_16", "utf_16_le", "cp1252"]).best()
    require(decoded is not None, f"{path} is not text. Save it as UTF-8.")
    return str(decoded)


def read_table(path: Path, headings: Collection[str]) -> list[tuple[int, dict[str, str]]] | None:
    """The rows of a spreadsheet's table with their numbers, or None if no line has the `headings`.

    A row has its cells under the headings in lower case. Empty rows and all above the headings are left out.
    """
    lines = io.StringIO(read_text(path), newline=None).readlines()
    words = (set(re.split(r"[\s\"']*[,;|\t][\s\"']*", f",{line.lower()},")) for line in lines)
    first = next((n for n, each in enumerate(words) if each >= set(headings)), None)
    if first is None:
        return None
    delimiter = csv.Sniffer().sniff(lines[first], ",;\t|").delimiter
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"{path}: row {first + len(rows) + 1} can't be read ({error}). Close its quotes.") from error
    keys = [" ".join(cell.lower().strip("' ").split()) for cell in rows[0]]
    for key in filter(None, keys):
        require(keys.count(key) == 1, f"{path} has two columns named {key!r:.60}. Rename one, as in speech-2.")
    numbered = enumerate(([*map(str.strip, row), *[""] * len(keys)] for row in rows[1:]), first + 2)
    return [(number, dict(zip(keys, cells, strict=False))) for number, cells in numbered if any(cells)]
