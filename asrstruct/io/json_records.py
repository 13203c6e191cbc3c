"""JSON objects, one to a line or in one array, whose fields are held to their types."""

from __future__ import annotations

import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io import limits
from asrstruct.io.text import read_lines

_LONGEST_TEXT = 1_000_000
_BRACKET_OR_STRING = re.compile(r'[\[\]{}]|"[^"\\]*(?:\\.[^"\\]*)*"?')
_BETWEEN = re.compile(r"[\s,]*")
_COLON = re.compile(r"\s*:\s*")
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


@dataclass(frozen=True)
class Record:
    """An object and its ``file:line``. A field that is null counts as absent."""

    fields: dict[str, Any]
    origin: str

    def __contains__(self, key: str) -> bool:
        return self.fields.get(key) is not None

    def text(self, key: str, default: str | None = None) -> str:
        value = self._get(key, default)
        if type(value) not in (str, int) or _NOT_TEXT.search(str(value)):
            raise self._wrong(key, "text")
        if len(str(value)) > _LONGEST_TEXT:
            raise self._wrong(key, f"within the limit of {_LONGEST_TEXT:,} characters")
        return unicodedata.normalize("NFC", str(value))

    def seconds(self, key: str, default: float | None = None) -> float:
        value = self._get(key, default)
        try:
            if type(value) in (int, float, str) and math.isfinite(float(value)):
                return float(value)
        except (ValueError, OverflowError):
            pass
        raise self._wrong(key, "a number of seconds")

    def integers(self, key: str, default: int | None = None) -> list[int]:
        """A list of whole numbers, or one by itself."""
        value = self._get(key, default)
        values = value if isinstance(value, list) else [value]
        if not values or any(type(one) is not int for one in values):
            raise self._wrong(key, "a whole number, or a list of them")
        return values

    def record(self, key: str) -> Record:
        if not isinstance(value := self._get(key, None), dict):
            raise self._wrong(key, "an object")
        return Record(value, self.origin)

    def records(self, key: str) -> list[Record]:
        """The objects of a list, which may be absent."""
        values = self._get(key, [])
        if not (isinstance(values, list) and all(isinstance(one, dict) for one in values)):
            raise self._wrong(key, "a list of objects")
        return [Record(one, self.origin) for one in values]

    def _get(self, key: str, default: object) -> Any:
        if key not in self and default is None:
            raise InputError(f"{self.origin}: '{key}' is missing")
        return self.fields[key] if key in self else default

    def _wrong(self, key: str, kind: str) -> InputError:
        return InputError(f"{self.origin}: '{key}' must be {kind}, not {self.fields[key]!r:.60}")


def read_records(path: Path, problems: list[str]) -> Iterator[Record]:
    """A line that is damaged is reported, and the others are read. Keys are in lower case.

    An object of objects, as SpeechBrain writes, gives each with its key as ``utterance_id``.
    """
    lines = itertools.dropwhile(lambda line: line[1][0] not in "[{", read_lines(path))
    if (first := next(lines, None)) is None:
        return
    second = [*itertools.islice(lines, 1)]
    lines_again = itertools.chain([first], second, lines)
    goes_on = first[1][-1] != "}" and any(line[0] == '"' for _, line in second)
    if first[1][0] == "[" or first[1] == "{" or goes_on:
        yield from _records(path, [*lines_again])
        return
    for line in lines_again:
        try:
            yield from _records(path, [line])
        except InputError as error:
            problems += error.problems


def _records(path: Path, lines: list[tuple[int, str]]) -> Iterator[Record]:
    """The objects in these lines, which may stand in an array."""
    text, row, counted = "\n".join(line for _, line in lines), 0, 0
    is_array = text[0] == "["
    if is_array and text[-1] != "]":
        raise InputError(f"{path}:{lines[-1][0]}: the JSON array has no closing ']'")
    _check_nesting(text, f"{path}:{lines[0][0]}")
    decoder, position, end = json.JSONDecoder(strict=False), int(is_array), len(text) - is_array
    while (position := _BETWEEN.match(text, position).end()) < end:  # type: ignore[union-attr]
        row, counted = row + text.count("\n", counted, position), position
        origin = f"{path}:{lines[row][0]}"
        start = position
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            place = f"{path}:{lines[error.lineno - 1][0]}"
            raise InputError(f"{place}: not JSON: {error.msg} (column {error.colno})") from None
        except ValueError:
            raise InputError(f"{origin}: a number has too many digits") from None
        if not isinstance(value, dict):
            raise InputError(f"{origin}: expected a JSON object, not {value!r:.60}")
        if is_array or not _is_keyed(value):
            yield Record({key.lower(): one for key, one in value.items()}, origin)
            continue
        # The members are decoded again, for their lines and for keys that are there twice.
        while text[start := _BETWEEN.match(text, start + 1).end()] != "}":  # type: ignore[union-attr]
            row, counted = row + text.count("\n", counted, start), start
            key, start = decoder.raw_decode(text, start)
            member, stop = decoder.raw_decode(text, _COLON.match(text, start).end())  # type: ignore[union-attr]
            start, member = stop - 1, member if isinstance(member, dict) else {}
            fields = {name.lower(): one for name, one in member.items()}
            yield Record(fields | {"utterance_id": key}, f"{path}:{lines[row][0]}")


def _is_keyed(value: dict[str, Any]) -> bool:
    """Whether an object holds an object for each id, and is no entry with its audio in one."""
    is_entry = any(key.lower() in ("audio", "wav") for key in value)
    return bool(value) and not is_entry and all(isinstance(one, dict) for one in value.values())


def _check_nesting(text: str, origin: str) -> None:
    if text.count("[") + text.count("{") <= limits.NESTING:
        return
    depth = 0
    for match in _BRACKET_OR_STRING.finditer(text):
        if (depth := depth + (match[0] in "[{") - (match[0] in "]}")) > limits.NESTING:
            raise InputError(f"{origin}: JSON is nested deeper than the limit of {limits.NESTING}")
        depth = max(depth, 0)
