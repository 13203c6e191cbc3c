"""Transcripts in Kaldi's form: one ``id word word ...`` line for each utterance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.formats.atomic import write_text
from asrstruct.formats.text import read_lines


def read_transcripts(
    path: str | Path, problems: list[str] | None = None
) -> dict[str, tuple[int, tuple[str, ...]]]:
    """Map each id to its line number and its words, in the file's order.

    An id alone has no words. Of a repeated id the first line is kept. What is wrong is appended
    to ``problems`` if that is given, and raised as one ``InputError`` otherwise.
    """
    return collect_transcripts(path, _entries(path), problems)


def _entries(path: str | Path) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in read_lines(path):
        key, *words = line.split()
        yield number, key, words


def collect_transcripts(
    path: str | Path, entries: Iterable[tuple[int, str, Sequence[str]]], problems: list[str] | None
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
