"""Files of fields between spaces, when a spreadsheet has saved them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable

_HEADER = re.compile(r"words? (phone(me)?s|pronunciations?|transcription|count|frequency)", re.I)
_TITLE_LINES = 10


def with_spaces(
    lines: Iterable[tuple[int, str]], separators: str, space: str = " "
) -> list[tuple[int, str]]:
    """If one of ``separators`` ends the first field of most lines, make it a ``space``.

    Rows of empty cells are dropped, and so are the quotes around cells.
    """
    lines = [*lines]
    for separator in separators:
        filled = [line for line in lines if line[1].strip(separator + '"')]
        keyed = re.compile(f"[^\\s{separator}]+{separator}")
        if sum(bool(keyed.match(line)) for _, line in filled) > len(filled) / 2:
            return [(n, text) for n, line in filled if (text := _joined(line, separator, space))]
    return lines


def _joined(line: str, separator: str, space: str) -> str:
    try:
        cells = next(csv.reader([line], delimiter=separator, strict=True))
    except csv.Error:
        cells = line.split(separator)
    return line if line.startswith(";;") else space.join(filter(None, cells)).strip()


def below_header(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """The rows of a table of words, without a header such as ``word phones`` and its title."""
    for row, (_, fields) in enumerate(rows[:_TITLE_LINES]):
        if _HEADER.fullmatch(" ".join(fields)):
            return rows[row + 1 :]
    return rows
