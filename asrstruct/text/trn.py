"""NIST's transcripts: one ``word word ... (id)`` line for each utterance."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.text.transcripts import Entry

# Sphinx writes a score after the id, and a spreadsheet adds empty cells.
_ID = re.compile(r"\s*([^\s()]+)(\s+-?\d+)?\s*\)[;,\s]*")


def trn_id(line: str) -> str | None:
    _, bracket, rest = line.rpartition("(")
    return match[1] if bracket and (match := _ID.fullmatch(rest)) else None


def trn_entries(path: Path, lines: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    """The words keep their marks, such as the braces of alternatives."""
    for number, line in lines:
        if line.startswith(";;"):
            continue
        if (key := trn_id(line)) is None:
            end = line[-60:]
            raise InputError(f"{path}:{number}: expected 'words (id)'; the line ends '{end}'")
        yield number, key, line.rpartition("(")[0].split()
