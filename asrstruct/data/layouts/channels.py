"""The channel that a list names, by number, by letter or by side."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache

from asrstruct.audio.reader import count_channels
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.errors import InputError

_NAMED = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
_ALL = {"", "average", "mix", "mixed", "all", "both", "mono", "stereo", "-1"}
_NUMBER = re.compile(r"(?:ch|chan|channel)?[ _]?(\d{1,4})(?:[.,]0+)?")


def _number(text: str) -> int | None:
    """The number as it is written, if the channel is given by one."""
    found = _NUMBER.fullmatch(text.lower())
    return int(found[1]) if found else None


def channel_index(text: str, first: int) -> int | None:
    """Counted from 0, where the list's numbers start at ``first``. None is the mix of all.

    Raises ``ValueError`` with the end of a sentence.
    """
    if (number := _number(text)) is not None:
        if number < first:
            raise ValueError(f"is {number}, but channels are counted from {first}")
        return number - first
    if text.lower() not in _ALL | _NAMED.keys():
        raise ValueError(f"is '{text[:40]}', not a channel such as 0, 1, A, B, left or right")
    return _NAMED.get(text.lower())


def channel_count(path: str) -> int | None:
    """None if the recording cannot be read, which is reported elsewhere."""
    try:
        return count_channels(path)
    except InputError:
        return None


class Channels:
    """The channels in a ``column``, whose entries are a recording, a value and a ``file:line``.

    Numbers count from 0, unless none is 0 and one is too high for that.
    """

    def __init__(
        self,
        entries: Sequence[tuple[str, str, str]],
        column: str,
        options: ReadingOptions,
        notes: list[str],
    ) -> None:
        self._column, self._options, self._count = column, options, cache(channel_count)
        self._first = options.first_channel or 0
        numbered = [(a, n, o) for a, text, o in entries if (n := _number(text)) is not None]
        options.applied.update(["first_channel"] * bool(numbered))
        is_known = options.first_channel is not None or column == "channel_selector"  # NeMo's
        if is_known or any(number == 0 for _, number, _ in numbered):
            return
        self._first = int(any(number == self._count(audio) for audio, number, _ in numbered))
        if several := next((one for one in numbered if (self._count(one[0]) or 0) > 1), None):
            other = options.advice("first_channel", str(1 - self._first))
            side = ("second, or right,", "first, or left,")[self._first]
            notes.append(
                f"{several[2]}: channels are counted from {self._first}, so 1 is the {side} one"
                + (f"; if it is the first, pass {other}." if not self._first else ".")
            )

    def index(self, audio: str, text: str, origin: str) -> int | None:
        """Counted from 0. None is the mix of all, which is also what a mono recording gives."""
        if not text:
            return None
        ignoring = self._options.advice("columns", f"{self._column}:ignore")
        try:
            parts = text.split() if _number(text) is None else [text]
            found = {channel_index(part, self._first) for part in parts}
        except ValueError as error:
            raise InputError(
                f"{origin}: '{self._column}' {error}; if it means something else, pass {ignoring}"
            ) from None
        indices = sorted(index for index in found if index is not None)
        if not indices or (count := self._count(audio)) is None or indices == [*range(count)]:
            return None
        if indices[-1] >= count:
            advice = f"{self._options.advice('first_channel', '1')} or " * (
                not self._first and _number(text) == count
            )
            raise InputError(
                f"{origin}: {audio} has no channel {text[:40]}, since it has {count} and they are "
                f"counted from {self._first}; pass {advice}{ignoring}"
            )
        if len(indices) > 1:
            raise InputError(f"{origin}: one channel or all can be read, not '{text[:40]}'")
        return indices[0]
