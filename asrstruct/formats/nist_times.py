"""NIST's files of timed text: STM references, and UEM, PEM and SEG lists of what to recognise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines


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


def _stretches(path: Path, with_speaker: bool) -> Iterator[Stretch]:
    form = f"file channel {'speaker ' * with_speaker}start end"
    for number, line in read_lines(path, latin1=True):
        if line.startswith(";;"):
            continue
        fields = line.split()
        fields[2:2] = [] if with_speaker else [""]
        try:
            start, end = map(float, fields[3:5])
        except ValueError:
            start = end = math.nan
        if not 0 <= start <= end < math.inf:
            raise InputError(f"{path}:{number}: expected '{form}', in order; found '{line[:80]}'")
        words, labels = fields[5:], list[str]()
        if words and words[0].startswith("<") and words[0].endswith(">"):
            labels = words.pop(0)[1:-1].split(",")
        rest = (tuple(labels), " ".join(words), f"{path}:{number}")
        yield Stretch(fields[0], fields[1], fields[2], start, end, *rest)


def read_stm(path: Path) -> list[Stretch]:
    """Also reads PEM and SEG files, whose condition is then the text."""
    return list(_stretches(path, True))


def read_uem(path: Path) -> list[Stretch]:
    return list(_stretches(path, False))
