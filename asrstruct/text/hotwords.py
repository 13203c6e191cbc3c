"""Hotwords: words and phrases that recognition is to favour."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.case import caseless

MOST_WEIGHT = 100.0
_WEIGHTED = re.compile(r"(.*[^\s:])[\s:]+([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


class Hotword(NamedTuple):
    """A word or a phrase. ``weight`` multiplies its bonus, and ``origin`` is for messages."""

    words: tuple[str, ...]
    weight: float = 1.0
    origin: str = "hotwords"


def _checked(entries: Iterable[tuple[str, float, str]]) -> list[Hotword]:
    """Each phrase once, whatever its letter case, as it was last given."""
    found, problems = dict[tuple[str, ...], Hotword](), []
    for text, weight, origin in entries:
        if not isinstance(text, str) or not text.split():
            problems.append(f"{origin}: a hotword must be a word or a phrase, not {text!r}")
        elif not isinstance(weight, int | float) or not 0 <= weight <= MOST_WEIGHT:
            problems.append(
                f"{origin}: the weight of '{text}' must lie between 0 and {MOST_WEIGHT:g}, not "
                f"{weight!r}. A number that is spoken must be written out"
            )
        else:
            found[tuple(caseless(text).split())] = Hotword(
                tuple(text.split()), float(weight), origin
            )
    if problems:
        raise InputError(problems)
    return [*found.values()]


def read_hotwords(path: str | Path) -> list[Hotword]:
    """Read lines of a word or a phrase, and maybe a weight. One that starts with # is a comment."""
    entries = []
    for number, line in read_lines(path):
        if not line.startswith("#"):
            text, weight = match.groups() if (match := _WEIGHTED.fullmatch(line)) else (line, 1)
            entries.append((text, float(weight), f"{path}:{number}"))
    return _checked(entries)


def as_hotwords(given: str | Path | Iterable[str] | Mapping[str, float]) -> list[Hotword]:
    """From a file, from phrases, or from phrases with their weights."""
    if isinstance(given, str | Path):
        return read_hotwords(given)
    pairs = given.items() if isinstance(given, Mapping) else ((text, 1.0) for text in given)
    return _checked((text, weight, "hotwords") for text, weight in pairs)
