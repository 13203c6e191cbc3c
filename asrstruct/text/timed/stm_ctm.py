"""NIST's files of timed text: STM references, CTM hypotheses, and UEM, PEM and SEG lists."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines


class Stretch(NamedTuple):
    """Seconds ``start`` to ``end`` of a recording, from the ``file:line`` ``origin``."""

    file: str
    channel: str
    speaker: str
    start: float
    end: float
    labels: tuple[str, ...]
    text: str
    origin: str

    @property
    def is_ignored(self) -> bool:
        return "IGNORE_TIME_SEGMENT_IN_SCORING" in self.text.upper()


class TimedWord(NamedTuple):
    """A line of a CTM file. ``<ALT_BEGIN>``, ``<ALT>`` and ``<ALT_END>`` have no times."""

    file: str
    channel: str
    start: float
    duration: float
    word: str
    line: int


ALTERNATION = {"<ALT_BEGIN>": "{", "<ALT>": "/", "<ALT_END>": "}"}


def seconds(field: str) -> float:
    """NaN for what is not a number. A decimal comma will do."""
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def timed_words(path: Path, lines: Iterable[tuple[int, str]]) -> Iterator[TimedWord]:
    """The words in the lines of a CTM file. Confidences and later columns are left out."""
    for number, line in lines:
        if line.startswith(";;"):
            continue
        file, channel, *times, word, confidence = [*line.split(), *[""] * 5][:6]
        start, duration = map(seconds, times)
        if word.upper() in ALTERNATION:
            word, start, duration = word.upper(), math.nan, math.nan
        elif not (word and math.isfinite(start) and 0 <= duration < math.inf) or (
            confidence.upper() not in ("", "NA", "<NA>") and math.isnan(seconds(confidence))
        ):
            form = "file channel start duration word [confidence]"
            raise InputError(f"{path}:{number}: expected '{form}'; found '{line[:80]}'")
        yield TimedWord(file, channel, start, duration, word, number)


def stretches(
    path: Path, lines: Iterable[tuple[int, str]], with_speaker: bool = True
) -> Iterator[Stretch]:
    form = f"file channel {'speaker ' * with_speaker}start end"
    for number, line in lines:
        if line.startswith(";;"):
            continue
        fields = line.split()
        fields[2:2] = [] if with_speaker else [""]
        start, end = map(seconds, [*fields[3:5], "", ""][:2])
        if not 0 <= start <= end < math.inf:
            raise InputError(f"{path}:{number}: expected '{form}', in order; found '{line[:80]}'")
        words, labels = fields[5:], list[str]()
        if words and words[0].startswith("<") and words[0].endswith(">"):
            labels = words.pop(0)[1:-1].split(",")
        rest = (tuple(labels), " ".join(words), f"{path}:{number}")
        yield Stretch(fields[0], fields[1], fields[2], start, end, *rest)


def read_stm(path: Path) -> list[Stretch]:
    """Also reads PEM and SEG files, whose condition is then the text."""
    return list(stretches(path, read_lines(path, latin1=True)))


def read_uem(path: Path) -> list[Stretch]:
    return list(stretches(path, read_lines(path, latin1=True), with_speaker=False))
