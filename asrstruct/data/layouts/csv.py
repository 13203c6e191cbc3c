"""CSV and TSV files with a row for each utterance, Common Voice's among them."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from asrstruct.data.layouts.listing import Listing, Recording, Row
from asrstruct.errors import InputError
from asrstruct.io.path_lookup import is_recording, locate
from asrstruct.io.text import read_lines

# Names are compared by their letters alone. Of several that a table has, the earliest here counts.
_COLUMNS = {
    "audio": "audiofilepath audiopath audiofile audiofilename wavfilename wavpath wavfile path "
    "filepath filename file audio wav recording clip",
    "text": "text sentence transcript transcription normalizedtext words wrd label",
    "speaker": "speaker speakerid spkid spk clientid speakername",
    "id": "utteranceid uttid utt segmentid id",
    "start": "start starttime begin begintime offset",
    "end": "end endtime stop stoptime",
    "duration": "duration length",
}
_UNITS = {"": 1, "s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000}
_SEPARATORS = "\t;,|"
_TITLE_LINES, _LINES_OF_A_ROW, _LONGEST_ROW = 20, 100, 100_000
_ROUNDING = 0.01
_TIME = re.compile(r"(?:(?:(\d{1,6}):)?(\d{1,6}):)?([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)")

_Lines = Sequence[tuple[int, str]]


@dataclass(frozen=True)
class _Header:
    """``columns`` gives each role's position, and how many of its units make a second."""

    separator: str
    width: int
    columns: dict[str, tuple[int, int]]
    first_row: int


def is_table(path: Path, needs_text: bool = True) -> bool:
    return (
        _header([*itertools.islice(read_lines(path), _TITLE_LINES)], needs_text, path) is not None
    )


def read_utterance_table(path: Path, problems: list[str], needs_text: bool = True) -> Listing:
    """Lines above the header are a title. Rows of an audio file and its text need no header."""
    lines, rows = [*read_lines(path)], []
    if (header := _header(lines[:_TITLE_LINES], needs_text, path)) is None:
        raise InputError(
            f"{path}: no header names a column of audio files (such as path, file or audio)"
            + " and one of transcripts (such as text, sentence or transcript)" * needs_text
        )
    if long := next((number for number, line in lines if len(line) > _LONGEST_ROW), None):
        raise InputError(f"{path}:{long}: longer than the limit of {_LONGEST_ROW:,} characters")
    names = lines[header.first_row - 1][1] if header.first_row else None
    for number, cells in _records(lines[header.first_row :], header.separator, names):
        try:
            rows += [_row(cells, header, f"{path}:{number}")] if any(cells) else []
        except InputError as error:
            problems += error.problems
    return Listing.of(Row.located(rows, path.parent), problems)


def _header(lines: _Lines, needs_text: bool, path: Path) -> _Header | None:
    found = []
    for row, (_, line) in enumerate(lines):
        for separator in _SEPARATORS if len(line) <= _LONGEST_ROW else ():
            cells = _cells(line, separator)
            columns = _columns([re.sub(r"[\W_]", "", cell.lower()) for cell in cells])
            if "audio" in columns and "text" in columns:
                return _Header(separator, len(cells), columns, row + 1)
            if len(cells) == 2 and sum(map(is_recording, cells)) == 1 and row == 0:
                audio = int(is_recording(cells[1]))
                return _Header(separator, 2, {"audio": (audio, 1), "text": (1 - audio, 1)}, 0)
            is_ljspeech = separator == "|" and len(cells) in (2, 3) and row == 0
            if is_ljspeech and os.path.isfile(locate(cells[:1], path.parent)[0]):  # noqa: PTH113
                return _Header("|", len(cells), {"audio": (0, 1), "text": (len(cells) - 1, 1)}, 0)
            if "audio" in columns and not needs_text:
                found.append(_Header(separator, len(cells), columns, row + 1))
    return max(found, key=lambda header: len(header.columns), default=None)


def _columns(names: list[str]) -> dict[str, tuple[int, int]]:
    columns: dict[str, tuple[int, int]] = {}
    for role, known in _COLUMNS.items():
        units = _UNITS if role in ("start", "end", "duration") else {"": 1}
        for name, (unit, scale) in itertools.product(known.split(), units.items()):
            if name + unit in names:
                columns.setdefault(role, (names.index(name + unit), scale))
    return columns


def _quoted(lines: _Lines, separator: str) -> tuple[list[str], int] | None:
    """The first record and the number of its lines, if its quotes are as CSV has them."""
    texts = (f"{line}\n" for _, line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return [cell.strip() for cell in next(reader)], reader.line_num
    except csv.Error:
        return None


def _cells(line: str, separator: str) -> list[str]:
    """Quotes that do not enclose whole cells are text, as in Common Voice's sentences."""
    if '"' in line and (found := _quoted([(0, line)], separator)):
        return found[0]
    if '"' in line and separator != "\t" and line.count('"') % 2 == 0:
        return [c.strip() for c in next(csv.reader([line], delimiter=separator))]
    return [cell.strip() for cell in line.split(separator)]


def _records(lines: _Lines, separator: str, names: str | None) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may run over several lines, but not over two that name recordings."""
    row = 0
    while row < len(lines):
        (number, line), count = lines[row], 1
        cells = _cells(line, separator)
        if line.count('"') % 2:
            found = _quoted(lines[row : row + _LINES_OF_A_ROW], separator)
            if found and _count_recordings(lines[row : row + found[1]], separator) < 2:
                cells, count = found
        row += count
        if line != names:  # as where tables were joined
            yield number, cells


def _count_recordings(lines: _Lines, separator: str) -> int:
    rows = (line.split(separator) for _, line in lines)
    return sum(any(is_recording(cell.strip('" ')) for cell in cells) for cells in rows)


def _row(cells: list[str], header: _Header, origin: str) -> Row:
    column = header.columns["audio"][0]
    if header.separator == "\t":
        # The tabs of empty cells at either end are lost, so the audio shows where the rest stand.
        found = [n for n, cell in enumerate(cells) if is_recording(cell)]
        if found and column not in found:
            cells = [""] * (column - found[0]) + cells[max(found[0] - column, 0) :]
        cells = cells + [""] * (header.width - len(cells))
    last = max(column, header.columns.get("text", (0, 1))[0])
    if any(cells[header.width :]) or len(cells) <= last:
        raise InputError(
            f"{origin}: has {len(cells)} cells, but the table has {header.width} columns; "
            f"put text that holds {header.separator!r} in double quotes"
        )
    values = {role: "".join(cells[n : n + 1]) for role, (n, _) in header.columns.items()}
    if not values["audio"]:
        raise InputError(f"{origin}: names no audio file")

    def seconds(role: str) -> float | None:
        if not values.get(role):
            return None
        if len(values[role]) > 40 or not (time := _TIME.fullmatch(values[role])):
            raise InputError(
                f"{origin}: the {role} must be in seconds, such as 1.25, not '{values[role][:40]}'"
            )
        hours, minutes, rest = (float((part or "0").replace(",", ".")) for part in time.groups())
        return (3600 * hours + 60 * minutes + rest) / header.columns[role][1]

    start, end, rounding = seconds("start"), seconds("end"), 0.0
    if start is not None and end is None and (duration := seconds("duration")):
        end, rounding = round(start + duration, 7), _ROUNDING
    audio, words = Recording("", values["audio"], False, origin), values.get("text", "").split()
    names = (values.get("id", ""), values.get("speaker"))
    return Row(audio, words, origin, *names, start or 0.0, end, rounding)
