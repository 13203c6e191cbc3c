"""The channel that a list names, by number, by letter or by side."""

from __future__ import annotations

import re

_NAMED = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
_ALL = {"", "average", "mix", "mixed", "all", "both", "mono", "stereo", "-1"}
_NUMBER = re.compile(r"(?:ch|chan|channel)?[ _]?(\d{1,4})(?:[.,]0+)?")


def channel_number(text: str) -> int | None:
    """The number as it is written, if the channel is given by one."""
    found = _NUMBER.fullmatch(text.lower())
    return int(found[1]) if found else None


def channel_index(text: str, first: int) -> int | None:
    """Counted from 0, where the list's numbers start at ``first``. None is the mix of all.

    Raises ``ValueError`` with the end of a sentence.
    """
    if (number := channel_number(text)) is not None:
        if number < first:
            raise ValueError(f"is {number}, but channels are counted from {first}")
        return number - first
    if text.lower() not in _ALL | _NAMED.keys():
        raise ValueError(f"is '{text[:40]}', not a channel such as 0, 1, A, B, left or right")
    return _NAMED.get(text.lower())
