"""References and hypotheses in tables and in JSON, with whatever further columns they have."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError

Lines = Sequence[tuple[int, str]]

# Names are compared by their letters alone. Of several that a table has, the earliest here counts.
_TEXT = "text sentence transcript transcription normalizedtext words wrd label"
_COLUMNS = {
    "reference": f"reference ref reftext groundtruth truth target {_TEXT}",
    "hypothesis": f"hypothesis hyp hyptext predtext prediction predicted pred {_TEXT}",
    "id": "utteranceid uttid utt utterance segmentid id key fileid name",
    "audio": "audiofilepath audiopath audiofile audiofilename wavfilename wavpath wavfile path "
    "filepath filename file audio wav recording clip",
    "other": "duration seconds length samples frames speaker speakerid spk spkid gender wer score",
}
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_SEPARATORS = "\t|;,"
_TITLE_LINES, _LINES_OF_A_ROW, _LINES_JUDGED = 10, 20, 200
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_COMMENT = re.compile(r";;|#+\s|//\s|```")


class Row(NamedTuple):
    """An utterance. Its ``id`` and its ``audio`` file are empty if the table has no such column."""

    line: int
    id: str
    audio: str
    text: str


class _Layout(NamedTuple):
    separator: str
    names: list[str]  # none, without a header
    first_row: int


def is_json(lines: Lines) -> bool:
    start = "".join(line[:40] for _, line in lines[:6] if not _COMMENT.match(line))
    return re.match(r'(\[\s*)?\{\s*"', start) is not None


def is_table(lines: Lines, needs_header: bool) -> bool:
    """Whether it has a header, quoted cells or further columns, which Kaldi's text has not."""
    if (layout := _layout(lines)) is None:
        return False
    is_nist = {"channel", "chan"} & {*map(str.lower, layout.names)} and len(layout.names) <= 7
    return not needs_header or (bool(layout.names) and not is_nist)


def json_rows(path: Path, lines: Lines, role: str, column: str | None) -> Iterator[Row]:
    """Those of an object on each line, or of one list of objects. ``role`` picks the text's key."""
    lines = [line for line in lines if not _COMMENT.match(line[1])]
    is_list = bool(lines) and lines[0][1][0] == "["
    parts = [(lines[0][0], "\n".join(line for _, line in lines))] if is_list else lines
    for number, text in parts:
        try:
            value = json.loads(text, parse_float=str, parse_int=str)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}:{number}: not JSON: {str(error)[:80]}") from None
        for fields in value if is_list else [value]:
            if not isinstance(fields, dict):
                raise InputError(f"{path}:{number}: expected an object with an id and a text")
            cells = [*fields.values()]
            key, audio, said = _places([*fields], role, column, f"{path}:{number}")
            if not isinstance(cells[said], str):
                raise InputError(f"{path}:{number}: '{[*fields][said]}' must be a string")
            names = (
                x if at >= 0 and isinstance(x := cells[at], str) else "" for at in (key, audio)
            )
            yield Row(number, next(names), next(names), cells[said])


def table_rows(path: Path, lines: Lines, role: str, column: str | None) -> Iterator[Row]:
    """``column`` is the text's name, or its number from 1. Without it, ``role`` picks one."""
    if not lines:
        return
    guess = next((x for x in _SEPARATORS if x in lines[0][1]), "\t")
    separator, names, first = _layout(lines, column) or _Layout(guess, [], 0)
    rows = [*_records(lines[first:], separator)]
    if names:
        key, audio, said = _places(names, role, column, f"{path}:{lines[first - 1][0]}")
    else:
        key, audio, said = 0, -1, _text_column(path, rows, separator, role, column)
    if len(rows) > 1 and _is_total(rows[-1][1], said):
        rows.pop()
    for number, cells in rows:
        if names and any(cells[len(names) :]):
            if said != len(names) - 1:
                raise InputError(
                    f"{path}:{number}: {len(cells)} cells under a header of {len(names)}; put "
                    f"quotes around a text that holds {separator!r}"
                )
            cells[said] = separator.join(cells[said:]).rstrip(separator)
        picked = [cells[at].strip() if 0 <= at < len(cells) else "" for at in (key, audio, said)]
        if [cell.strip() for cell in cells] != names:
            yield Row(number, *picked)


def _is_total(cells: list[str], said: int) -> bool:
    """Whether this is the row of sums that a spreadsheet has below its data."""
    has_text = any(cell.strip() for cell in cells[said : said + 1])
    return cells[0].strip(" :").lower() in _TOTALS and not has_text


def _flag(role: str) -> str:
    return f"--{role[:3]}-column"


def _place(names: Sequence[str], role: str) -> int:
    plain = [re.sub("[^a-z]", "", name[:40].lower()) for name in names]
    return next((plain.index(name) for name in _COLUMNS[role].split() if name in plain), -1)


def _places(names: list[str], role: str, column: str | None, origin: str) -> tuple[int, int, int]:
    """Those of the id and the audio, or -1; and that of the text."""
    said = _place(names, role)
    if column is not None:
        numbered = {str(n + 1): n for n in range(len(names))}
        said = (numbered | {x.lower(): n for n, x in enumerate(names)}).get(column.lower(), -1)
    if said < 0:
        raise InputError(
            f"{origin}: none of {', '.join(names)[:200]} is '{column or 'text'}'; "
            f"name the {role}'s with {_flag(role)}"
        )
    return _place(names, "id"), _place(names, "audio"), said


def _cells(text: str, separator: str) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=separator, strict=True))
    except csv.Error:
        return None


def _records(lines: Lines, separator: str) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may go on for some lines. Quotes that do not pair up are part of the text."""
    at = 0
    while at < len(lines):
        (number, line), count = lines[at], 1
        cells = _cells(line, separator) if '"' in line else line.split(separator)
        while cells is None and count < _LINES_OF_A_ROW and at + count < len(lines):
            count += 1
            more = [text for _, text in lines[at + 1 : at + count]]
            if separator == "\t" and "\t" in more[-1].rpartition('"')[0 if '"' in more[-1] else 2]:
                break  # That is the next row.
            cells = _cells(" ".join([line, *more]), separator)
        at += 1 if cells is None else count
        cells = line.split(separator) if cells is None else cells
        if any(cell.strip() for cell in cells) and not _COMMENT.match(line):
            yield number, cells


def _layout(lines: Lines, column: str | None = None) -> _Layout | None:
    for row, (_, line) in enumerate(lines[:_TITLE_LINES]):
        for separator in _SEPARATORS:
            names = [name.strip() for name in _cells(line, separator) or ()]
            has_text = max(_place(names, "reference"), _place(names, "hypothesis")) >= 0
            has_text |= column is not None and column.lower() in map(str.lower, names)
            has_id = max(_place(names, "id"), _place(names, "audio")) >= 0
            is_first = not row and not any(re.search(r"\d", name) for name in names[:1])
            if len(names) > 1 and ((has_text and has_id) or (is_first and (has_text or has_id))):
                is_sentence = not has_id and any(len(name.split()) > 2 for name in names)
                # Two cells are otherwise an id and a word.
                is_header = has_text or len(names) > 2 or _place(names, "other") >= 0
                if is_header and not is_sentence:
                    return _Layout(separator, names, row + 1)
    for separator in _SEPARATORS:
        if _has_columns(lines[:_LINES_JUDGED], separator):
            return _Layout(separator, [], 0)
    return None


def _has_columns(lines: Lines, separator: str) -> bool:
    """Whether lines without a header are more than an id, the separator, and words."""
    rows = [cells for _, cells in _records(lines, separator)]
    whole = [cells for cells in rows if len(cells) > 1]
    if not whole or any(len(cells) == 1 and " " in cells[0] for cells in rows):
        return False
    width, is_prose_mark = max(map(len, whole)), separator in ";,"
    if is_prose_mark and any(" " in x[0] or any(c[:1] == " " for c in x[1:]) for x in whole):
        return False
    if width == 2:
        is_quoted = any(f'{separator}"' in line or line[0] == '"' for _, line in lines)
        return separator == "|" or is_quoted or any(" " in cells[0] for cells in whole)
    if any(len(cells) < width - 1 for cells in whole) or (
        is_prose_mark and any(len(cells) < width for cells in whole)
    ):
        return False
    has_words = any(" " in cell.strip() for cells in whole for cell in cells[1:])
    columns = [*zip(*whole, strict=False)][1:]
    has_numbers = any(all(map(_DECIMAL.fullmatch, cells)) for cells in columns)
    if is_prose_mark and not has_numbers and not any('"' in line for _, line in lines):
        return has_words and any(all(re.search(r"\d", x) for x in cells) for cells in columns)
    is_timed = width > 4 and not has_words  # as CTM is
    return separator == "|" or has_words or (has_numbers and not is_timed)


def _text_column(
    path: Path, rows: list[tuple[int, list[str]]], separator: str, role: str, column: str | None
) -> int:
    """The only one with several words in a cell; or else the only one with just letters."""
    width = max((len(cells) for _, cells in rows), default=0)
    if column is not None:
        if column not in [*map(str, range(2, width + 1))]:
            raise InputError(f"{path}: has no header, so {_flag(role)} takes 2 to {width}")
        return int(column) - 1
    columns = {n: [x[n].strip() for _, x in rows if len(x) > n] for n in range(1, width)}
    wordy = [n for n, cells in columns.items() if any(" " in cell for cell in cells)]
    wordy = wordy or [n for n, cells in columns.items() if any(map(str.isalpha, cells))]
    if width <= 2 or len(wordy) == 1 or (separator == "|" and wordy == [1, 2]):
        return wordy[-1] if wordy else 1  # LJSpeech has the normalised text last.
    numbers = " or ".join(str(n + 1) for n in (wordy or columns))[:80]
    raise InputError(
        f"{path}:{rows[0][0]}: has no header, and its text may be column {numbers}; "
        f"give {_flag(role)} N"
    )
