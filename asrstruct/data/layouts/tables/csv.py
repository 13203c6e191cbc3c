"""CSV and TSV files with a row for each utterance: Common Voice's, LJSpeech's and the like."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.tables.columns import Table, given_roles, is_mostly, named_role
from asrstruct.errors import InputError
from asrstruct.io.json_records import Record
from asrstruct.io.path_lookup import LONGEST_PATH, is_recording, locate
from asrstruct.io.text import read_lines

_SEPARATORS = "\t;,|"
_TITLE_LINES, _LINES_OF_A_ROW, _LONGEST_ROW = 20, 100, 100_000
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_OLD_SPEECHBRAIN_SPAN = re.compile(r"\b(start|stop):(\d+)")

_Lines = Sequence[tuple[int, str]]
_Rows = list[tuple[int, list[str]]]


class _Shape(NamedTuple):
    """``names`` is empty if there is no header. The rows begin at line ``first`` of those given."""

    separator: str
    names: list[str]
    first: int
    audio: int


def has_header(path: Path, options: ReadingOptions) -> bool:
    """Whether a header names a column of audio and one of text."""
    return _named_shape(_head(path), options, {"audio", "text"}) is not None


def is_table(path: Path, options: ReadingOptions, needs_text: bool) -> bool:
    head = _head(path)
    if (shape := _shape(head, path, options)) is None:
        return False
    rows = [_cells(line, shape.separator) for _, line in head[shape.first :]]
    has_text = not shape.names or "text" in _roles(shape.names, options)
    has_sentences = is_mostly(
        any(" " in cell and not is_recording(cell) for cell in row) for row in rows
    )
    return has_text or has_sentences or not needs_text


def read_csv_table(
    path: Path, options: ReadingOptions, problems: list[str], notes: list[str]
) -> Table:
    """Lines above the header are a title. Rows of an audio file and its text need no header."""
    lines = [*read_lines(path)]
    if long := next((number for number, line in lines if len(line) > _LONGEST_ROW), None):
        raise InputError(f"{path}:{long}: longer than the limit of {_LONGEST_ROW:,} characters")
    if (shape := _shape(lines[:_TITLE_LINES], path, options)) is None:
        raise InputError(
            f"{path}: no header names a column of audio files (such as path, file or audio) and "
            "one of transcripts (such as text, sentence or transcript), and no row names a "
            f"recording; pass {options.advice('columns', 'NAME:audio,NAME:text')}"
        )
    header = lines[shape.first - 1][1] if shape.names else None
    rows = [row for row in _rows(lines[shape.first :], shape, header) if any(row[1])]
    guesses = {} if shape.names else _guessed_roles(rows, shape, path, options)
    if shape.first and not shape.names:
        notes.append(f"{path}:{lines[0][0]}: '{lines[0][1][:40]}' is taken for a title.")
    names, records = _distinct(shape.names) or [*guesses], []
    roles = _roles(names, options) if shape.names else [*guesses.values()]
    needed = max(shape.audio, roles.index("text") if "text" in roles else 0) + 1
    for number, cells in rows:
        if shape.separator == "\t":
            cells = _realigned(cells, shape.audio, len(names))
        if any(cells[len(names) :]) or len(cells) < needed:
            has = f"{path}:{number}: has {len(cells)} cells, but the table has {len(names)} columns"
            problems.append(has + f"; {_quoting(shape.separator)}" * (len(cells) >= needed))
            continue
        fields = dict(zip(names, cells, strict=False))
        if roles.count("text") > 1 and guesses and not fields.get(names[-1]):
            fields.pop(names[-1], None)  # LJSpeech's second text may be left out
        for edge, sample in _OLD_SPEECHBRAIN_SPAN.findall(fields.get("wav_opts", "")):
            fields[f"{edge}_sample"] = sample
        records.append(Record(fields, f"{path}:{number}"))
    names += [f"{edge}_sample" for edge in ("start", "stop")] * ("wav_opts" in names)
    return Table(path, names, records, guesses=guesses)


def _quoting(separator: str) -> str:
    name = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}[separator]
    return (
        f"an unquoted {name} divides cells, so put text that holds {separator!r} in double quotes"
    )


def _head(path: Path) -> _Lines:
    head = itertools.islice(read_lines(path), _TITLE_LINES)
    return [(number, line[:_LONGEST_ROW]) for number, line in head]


def _roles(names: Sequence[str], options: ReadingOptions) -> list[str | None]:
    """By their names alone, so not by the numbers that the user gave."""
    given = {n: role for n, (key, role) in given_roles(names, options).items() if not key.isdigit()}
    return [given.get(name) or named_role(name) for name in names]


def _distinct(names: Sequence[str]) -> list[str]:
    """A column with no name, or with that of an earlier one, goes by its number too."""
    return [n if n and n not in names[:k] else f"{n} {k + 1}".strip() for k, n in enumerate(names)]


def _shape(lines: _Lines, path: Path, options: ReadingOptions) -> _Shape | None:
    return (
        _named_shape(lines, options, {"audio", "text"})
        or _named_shape(lines, options, {"audio"})
        or _shape_by_recordings(lines, path, options)
        or _shape_by_ids(lines, path, options)
    )


def _named_shape(lines: _Lines, options: ReadingOptions, wanted: set[str]) -> _Shape | None:
    for row, (_, line) in enumerate(lines):
        found = []
        for separator in _SEPARATORS:
            cells = _cells(line, separator)
            if any(map(is_recording, cells)):
                return None  # a row of data, whose text may well be a word such as "file"
            if wanted <= {*(roles := _roles(cells, options))}:
                audio = _audio_column(lines[row + 1 :], separator, roles)
                found.append((sum(map(bool, roles)), _Shape(separator, cells, row + 1, audio)))
        if found:
            return max(found, key=lambda pair: pair[0])[1]
    return None


def _audio_column(lines: _Lines, separator: str, roles: list[str | None]) -> int:
    named = [n for n, role in enumerate(roles) if role == "audio"]
    rows = [_cells(line, separator) for _, line in lines]
    return max(named, key=lambda n: sum(is_recording("".join(row[n : n + 1])) for row in rows))


def _shape_by_recordings(lines: _Lines, path: Path, options: ReadingOptions) -> _Shape | None:
    """The first line that names a recording is a row, and the one above it may be a header."""
    for row, (_, line) in enumerate(lines):
        found = [
            (separator != "\t", len(cell), separator, column)
            for separator in _SEPARATORS
            if len(cells := _cells(line, separator)) > 1
            for column, cell in enumerate(cells)
            if is_recording(cell) and sum(map(is_recording, cells)) < len(cells)
        ]
        if is_recording(line) and (not found or _exists([line], path, options)):
            return None  # a list of files, as in an HTK script
        if found:
            *_, separator, audio = min(found)
            above = _cells(lines[row - 1][1], separator) if row else []
            if sum(map(bool, above)) < 2:
                return _Shape(separator, [], row, audio)
            if re.search(r"[./\\\d]", "".join(above[audio : audio + 1])):  # a misspelt file
                return _Shape(separator, [], row - 1, audio)
            return _Shape(separator, above, row, audio)
    return None


def _shape_by_ids(lines: _Lines, path: Path, options: ReadingOptions) -> _Shape | None:
    """As in LJSpeech, a column has the stems of the recordings."""
    for separator in "|\t;,":
        rows = [_cells(line, separator) for _, line in lines]
        filled = [n for n, cells in enumerate(rows) if sum(map(bool, cells)) > 1]
        if not filled:
            continue
        first, roles = filled[0], _roles(rows[filled[0]], options)
        is_header = "text" in roles and (
            "id" in roles or not _exists(rows[first][:1], path, options)
        )
        column = roles.index("id") if is_header and "id" in roles else 0
        stems = ["".join(rows[n][column : column + 1]) for n in filled[is_header:]]
        is_ljspeech = separator == "|" and is_mostly(" " not in stem for stem in stems)
        if (is_ljspeech and 2 * len(filled) > len(rows)) or _exists(stems, path, options):
            return _Shape(separator, rows[first] * is_header, first + is_header, column)
    return None


def _exists(names: Sequence[str], path: Path, options: ReadingOptions) -> bool:
    """Whether any of these names a recording that is there."""
    names = [name for name in names[:5] if 0 < len(name) <= LONGEST_PATH]
    root = None if options.audio_root is None else options.root()
    found = locate(names, path.parent, root)
    return any(is_recording(file) and os.path.isfile(file) for file in found)  # noqa: PTH113


def _guessed_roles(
    rows: _Rows, shape: _Shape, path: Path, options: ReadingOptions
) -> dict[str, str]:
    """For each numbered column of a table that has no header."""
    widths = Counter(max(n for n, cell in enumerate(cells, 1) if cell) for _, cells in rows)
    # Commas and semicolons are common in text, so there the narrowest rows are the right ones.
    likely = [
        w for w in widths if w > 1 and (shape.separator in ",;" or 3 * widths[w] >= len(rows))
    ]
    numbered = {int(n): role for n, role in options.roles().items() if re.fullmatch(r"\d{1,3}", n)}
    width = (max if shape.separator == "|" else min)(likely, default=2)
    width = max([width, shape.audio + 1, *numbered])
    others = [n for n in range(1, width + 1) if n != shape.audio + 1]
    roles = {shape.audio + 1: "audio"} | ({others[0]: "text"} if width == 2 else {})
    if width == 3 and shape.separator == "|" and not shape.audio and not numbered:
        second, third = ([c[n] for _, c in rows if c[n:] and c[n]] for n in (1, 2))
        if (role := _beside_text(second, third)) != "text":
            roles |= {2: role, 3: "text"}
        else:
            roles |= {2: "text", 3: _beside_text(third, second)}
    roles |= numbered
    if len(unknown := [n for n in range(1, width + 1) if n not in roles]) == 1:
        roles |= {} if "text" in roles.values() else {unknown.pop(): "text"}
    if unknown:
        number = next((n for n, cells in rows if len(cells) >= width), rows[0][0])
        longest = max(unknown, key=lambda n: _count_letters(rows, n - 1))
        is_text = {longest: "text" not in roles.values()}
        example = ",".join(f"{n}:{'text' if is_text.get(n) else 'ROLE'}" for n in unknown[:12])
        raise InputError(
            f"{path}:{number}: has {width} cells, and no header says what they hold; "
            f"{_quoting(shape.separator)}. If they are columns, pass "
            f"{options.advice('columns', example)}, where a ROLE is speaker, id, start, end, "
            "duration, channel or ignore"
        )
    return {str(n): roles[n] for n in sorted(roles) if n}


def _count_letters(rows: _Rows, column: int) -> int:
    cells = ("".join(cells[column : column + 1]) for _, cells in rows[:_LINES_OF_A_ROW])
    return sum(map(str.isalpha, "".join(cells)))


def _beside_text(values: Sequence[str], other: Sequence[str]) -> str:
    """What one of two columns holds, as in the ``file|speaker|text`` lists of speech synthesis."""
    are_numbers = [all(map(_NUMBER.fullmatch, column)) for column in (values, other)]
    if are_numbers[0] and not are_numbers[1]:
        return "speaker" if all(map(str.isdigit, values)) else "duration"
    is_name = not any(" " in value for value in values) and len({*values}) < len({*other})
    return "speaker" if is_name and 2 * len({*values}) <= len(values) else "text"


def _quoted(lines: _Lines, separator: str) -> tuple[list[str], int] | None:
    """The first record and the number of its lines, if its quotes are as CSV has them."""
    texts = (f"{line}\n" for _, line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return [cell.strip() for cell in next(reader)], reader.line_num
    except csv.Error:
        return None


def _cells(line: str, separator: str, width: int = 0) -> list[str]:
    """Quotes that do not enclose whole cells are text, as in Common Voice's sentences."""
    plain = [cell.strip() for cell in line.split(separator)]
    if '"' not in line:
        return plain
    if found := _quoted([(0, line)], separator):
        # Two cells of a list without quoting may start and end a quotation.
        is_unquoted = separator == "|" and len(found[0]) < len(plain) == width
        return plain if is_unquoted else found[0]
    if separator in ",;" and line.count('"') % 2 == 0:
        return [c.strip() for c in next(csv.reader([line], delimiter=separator))]
    return plain


def _rows(lines: _Lines, shape: _Shape, header: str | None) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may run over several lines, but not over two that look like rows."""
    row, separator = 0, shape.separator
    counts = Counter(line.count(separator) + 1 for _, line in lines[:_LINES_OF_A_ROW])
    width = len(shape.names) or max(counts, key=counts.__getitem__, default=0)
    while row < len(lines):
        (number, line), count = lines[row], 1
        cells = _cells(line, separator, width)
        if line.count('"') % 2:
            found = _quoted(lines[row : row + _LINES_OF_A_ROW], separator)
            if found and _count_rows(lines[row : row + found[1]], separator, width) < 2:
                cells, count = found
        row += count
        if line != header:  # as where tables were joined
            yield number, cells


def _count_rows(lines: _Lines, separator: str, width: int) -> int:
    rows = (line.split(separator) for _, line in lines)
    return sum(
        any(is_recording(cell.strip('" ')) for cell in cells)
        or (separator in "\t|" and len(cells) >= max(width, 2))
        for cells in rows
    )


def _realigned(cells: list[str], audio: int, width: int) -> list[str]:
    """The tabs of empty cells at either end are lost, so the audio shows where the rest stand."""
    found = [n for n, cell in enumerate(cells) if is_recording(cell)]
    if found and audio not in found:
        cells = [""] * (audio - found[0]) + cells[max(found[0] - audio, 0) :]
    return cells + [""] * (width - len(cells))
