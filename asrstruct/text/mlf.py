"""HTK's master label files, read as transcripts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.htk_strings import unescaped_bytes
from asrstruct.text.transcripts import Entry, collect_transcripts

HEADER = "#!MLF!#"
_TIME = re.compile(r"\d+(\.\d*)?")
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1)[^\\])*)\1(?=\s|$)""")
_LABEL_FILE = re.compile(r'"[^"]+\.(lab|rec)"', re.IGNORECASE)


def read_mlf(
    path: str | Path, problems: list[str] | None = None
) -> dict[str, tuple[int, tuple[str, ...]]]:
    """Map the stem of each entry's file name to its line number and its labels.

    Times and scores are left out. Of alternatives (``///``) the first is kept, and of several
    levels the highest, so an alignment of phones with their words gives the words. ``problems``
    is as in ``read_transcripts``.
    """
    return collect_transcripts(path, mlf_entries(path, read_lines(path)), problems)


def mlf_entries(path: str | Path, numbered: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    lines = iter(numbered)
    if not any(line.upper().startswith(HEADER) for _, line in lines):
        raise InputError(f"{path}: has no '{HEADER}' line, so this is not a master label file")
    for first, pattern in lines:
        if pattern.upper().startswith(HEADER):  # files that were joined
            continue
        stem, rows, is_first = _stem(pattern, f"{path}:{first}"), [], True
        for number, line in lines:
            if line == ".":
                break
            if _LABEL_FILE.fullmatch(line):
                raise InputError(f"{path}:{number}: the entry on line {first} has no closing '.'")
            is_first = is_first and line != "///"
            if is_first:
                rows.append(label_levels(line))
        else:
            raise InputError(f"{path}:{first}: the file ends before this entry's closing '.'")
        yield first, stem, highest_level(rows)


def highest_level(rows: Sequence[Sequence[str]]) -> list[str]:
    """From each line's ``label_levels``: the words of an alignment of phones and words."""
    top = max(map(len, rows), default=0)
    return [row[-1] for row in rows if len(row) == top]


def _stem(pattern: str, where: str) -> str:
    if re.search(r'["\s][-=]>\s', pattern):
        raise InputError(f"{where}: points to labels in other files; put them in this one")
    is_quoted = len(pattern) > 1 and pattern[0] == pattern[-1] and pattern[0] in "\"'"
    name = pattern[1:-1] if is_quoted else pattern
    if re.search(r"(\\[23][0-7][0-7]){2}", name):  # otherwise a backslash is Windows's separator
        name = _unescaped(name)
    base = re.split(r"[/\\]", name)[-1]
    stem, dot, _ = base.rpartition(".")
    stem = (base if is_quoted and not dot else stem).lstrip("*")
    if not stem or not (is_quoted or len(name.split()) == 1):
        raise InputError(f"{where}: expected a name such as \"*/id.lab\"; found '{pattern[:80]}'")
    if "*" in stem or "?" in stem:
        raise InputError(f"{where}: {pattern[:80]} fits many files; give each an entry of its own")
    return stem


def label_levels(line: str) -> list[str]:
    """The labels in ``[start [end]] label [score] {label [score]}``."""
    fields = _fields(line) if '"' in line or "'" in line else line.split()
    for _ in range(2):
        if len(fields) > 1 and _TIME.fullmatch(fields[0]):
            del fields[0]
    labels, may_be_score = [], False
    for field in fields:
        if may_be_score := not (may_be_score and _is_number(field)):
            labels.append(_unescaped(match[2] if (match := _QUOTED.fullmatch(field)) else field))
    return labels


def _fields(line: str) -> list[str]:
    """A quote that is not closed, as in ``'EM``, is part of its word."""
    return re.findall(r'"(?:\\.|[^"\\]){0,1000}"(?=\s|$)|\S+', line)


def _is_number(field: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", field) is not None


def _unescaped(text: str) -> str:
    if "\\" not in text:
        return text
    data = unescaped_bytes(text)
    try:
        return unicodedata.normalize("NFC", data.decode())
    except UnicodeDecodeError:
        return data.decode("latin-1")
