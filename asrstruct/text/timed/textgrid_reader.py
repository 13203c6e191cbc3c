"""Reading Praat's TextGrid files, in their long, short and chronological text forms.

To Praat, each form is a sequence of numbers and quoted texts. Whatever else it holds, such as
``xmin =`` and ``item [1]:``, is comment.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.compressed import open_unpacked
from asrstruct.io.text import read_lines

_TOKEN = re.compile(r'"([^"]*(?:""[^"]*)*)("?)|!.*|\[[^]\n]{0,20}\]|[^\s"=;]+')
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_CHRONOLOGICAL = "Praat chronological TextGrid text file"


class Interval(NamedTuple):
    text: str
    start: float
    end: float
    line: int


class Tier(NamedTuple):
    """An interval tier. ``intervals`` are those that have text, in order of time."""

    name: str
    start: float
    end: float
    intervals: list[Interval]


def read_tiers(path: Path) -> list[Tier]:
    """The interval tiers. Point tiers are left out."""
    try:
        values = _Values(path)
    except InputError:
        if _is_binary(path):
            raise InputError(
                f"{path}: a binary TextGrid; save it in Praat as a text file"
            ) from None
        raise
    form = values.text("the header") if values.left else ""
    if form != _CHRONOLOGICAL and not (
        form.startswith("ooTextFile") and values.text("the object class").startswith("TextGrid")
    ):
        raise InputError(f'{path}:1: not a TextGrid, which starts File type = "ooTextFile"')
    values.span()
    tiers: list[tuple[Tier, bool]] = []
    for _ in range(values.count("the number of tiers") if values.left else 0):
        if (kind := values.text("a tier's class")) not in ("IntervalTier", "TextTier"):
            raise values.fault(f"expected IntervalTier or TextTier, not '{kind[:40]}'")
        tier = Tier(values.text("a tier's name").strip(), *values.span(), [])
        tiers.append((tier, kind == "TextTier"))
        for _ in range(0 if form == _CHRONOLOGICAL else values.count("the size of a tier")):
            _add_entry(values, *tiers[-1])
    while values.left:
        if form != _CHRONOLOGICAL:
            raise InputError(
                f"{path}:{values.left[-1][1]}: there are more tiers or intervals than 'size' says"
            )
        if not 1 <= (number := values.count("a tier's number")) <= len(tiers):
            raise values.fault(f"there is no tier {number}")
        _add_entry(values, *tiers[number - 1])
    for tier, _ in tiers:
        tier.intervals.sort(key=lambda interval: interval.start)
    return [tier for tier, of_points in tiers if not of_points]


def _add_entry(values: _Values, tier: Tier, is_point: bool) -> None:
    if is_point:
        values.number("a point's time")
        values.text("a point's mark")
        return
    start, end = values.span()
    if text := " ".join(values.text("an interval's text").split()):
        tier.intervals.append(Interval(text, start, end, values.line))


def _is_binary(path: Path) -> bool:
    try:
        with open_unpacked(path) as stream:
            return stream.read(12) == b"ooBinaryFile"
    except (OSError, EOFError, InputError):
        return False


class _Values:
    """The numbers and texts that are ``left``, last first, each with its line."""

    def __init__(self, path: Path) -> None:
        self._path, self.line = path, 1
        self.left = [*self._scan([*read_lines(path)])][::-1]

    def _scan(self, lines: list[tuple[int, str]]) -> Iterator[tuple[str | float, int]]:
        whole, row, counted = "\n".join(line for _, line in lines), 0, 0
        for token in _TOKEN.finditer(whole):
            row, counted = row + whole.count("\n", counted, token.start()), token.start()
            if token[1] is not None and not token[2]:
                raise InputError(f"{self._path}:{lines[row][0]}: a quote is never closed")
            if token[1] is not None:
                yield token[1].replace('""', '"'), lines[row][0]
            elif _NUMBER.fullmatch(token[0]):
                yield float(token[0].replace(",", ".")), lines[row][0]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self._path}:{self.line}: {cause}")

    def _next(self, what: str) -> str | float:
        if not self.left:
            raise self.fault(f"expected {what} of a TextGrid; found the end of the file")
        value, self.line = self.left.pop()
        return value

    def text(self, what: str) -> str:
        if not isinstance(value := self._next(what), str):
            raise self.fault(f"expected {what} in double quotes, not {value:g}")
        return value

    def number(self, what: str) -> float:
        if isinstance(value := self._next(what), str) or not math.isfinite(value):
            raise self.fault(f"expected {what}, not {value!r:.40}")
        return value

    def count(self, what: str) -> int:
        if (value := self.number(what)) < 0 or value % 1:
            raise self.fault(f"expected {what}, not {value:g}")
        return int(value)

    def span(self) -> tuple[float, float]:
        start, end = self.number("a start time"), self.number("an end time")
        if end < start:
            raise self.fault(f"ends at {end:g} s, before its start at {start:g} s")
        return start, end
