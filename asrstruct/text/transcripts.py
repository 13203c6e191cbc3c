"""Transcripts in Kaldi's form: one ``id word word ...`` line for each utterance."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.io.text import read_lines

Entry = tuple[int, str, Sequence[str]]  # a line number, an id and its words
_COMMENT = re.compile(r";;|#+(\s|$)|[;,\s]+$")
HEADER = re.compile(
    r'"?((utt|utterance|file)[ _-]?)?(id|name)"?[\s;,]+"?'
    r"(text|words|sentence|transcript(ion)?|ref(erence)?|hyp(othesis)?)\"?[;,]*",
    re.IGNORECASE,
)


def read_transcripts(
    path: str | Path, problems: list[str] | None = None
) -> dict[str, tuple[int, tuple[str, ...]]]:
    """Map each id to its line number and its words, in the file's order.

    An id alone has no words. Of a repeated id the first line is kept. Comments and a header are
    skipped, and a spreadsheet's ``id;words`` or ``id,words`` is read too. What is wrong is appended
    to ``problems`` if that is given, and raised as one ``InputError`` otherwise.
    """
    return collect_transcripts(path, kaldi_entries(read_lines(path)), problems)


def kaldi_entries(numbered: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    lines = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    if lines and HEADER.fullmatch(lines[0][1]):
        del lines[0]
    separator = next((mark for mark in ";," if _separates(mark, lines)), None)
    for number, line in lines:
        key, *words = (_cells(line, separator) if separator else line).split()
        yield number, key, words


def _separates(mark: str, lines: Sequence[tuple[int, str]]) -> bool:
    """Whether every line, but perhaps a title, has the mark after an id of its own."""
    rows = lines[len(lines) > 2 :]
    if not all(mark in line.split(None, 1)[0][1:] for _, line in rows):
        return False
    return len({line.partition(mark)[0] for _, line in rows}) == len(rows)


def _cells(line: str, separator: str) -> str:
    """The id and the words, without a spreadsheet's quotes and empty cells."""
    key, _, text = line.partition(separator)
    text = text.rstrip(separator).strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].replace('""', '"')
    return " ".join([key.strip('"').strip() or line, text])


def collect_transcripts(
    path: str | Path, entries: Iterable[Entry], problems: list[str] | None
) -> dict[str, tuple[int, tuple[str, ...]]]:
    """What ``read_transcripts`` returns, from any format's line numbers, ids and words."""
    transcripts: dict[str, tuple[int, tuple[str, ...]]] = {}
    found: list[str] = []
    try:
        for number, key, words in entries:
            if key in transcripts:
                first = transcripts[key][0]
                found.append(f"{path}:{number}: duplicate id '{key}' (first on line {first})")
            else:
                transcripts[key] = (number, tuple(words))
    except InputError as error:
        found += error.problems
    if problems is not None:
        problems += found
    elif found:
        raise InputError(found)
    return transcripts


def write_transcripts(path: str | Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    """Write one line for each id, in the mapping's order, atomically."""
    if unfit := [key for key in transcripts if key.split() != [key]]:
        raise InputError([f"{path}: the id '{key}' is empty or holds a space" for key in unfit])
    lines = (" ".join([key, *words]) + "\n" for key, words in transcripts.items())
    write_text(Path(path), "".join(lines))
