"""The text of a long recording, as passages with rough times: cues, intervals or STM segments."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from asrstruct.text.timed.stm_ctm import Stretch

_ALTERNATIVES = re.compile(r"\{([^{}/]*)/[^{}]*\}")
_OPTIONAL = re.compile(r"\(\S+\)|@")


class Passage(NamedTuple):
    """Words that are said at about ``start`` to ``end``, in seconds of their recording.

    ``origin`` is their ``file:line``. Speech in a passage that ``is_ignored`` is not scored.
    """

    start: float
    end: float
    words: tuple[str, ...]
    speaker: str | None
    origin: str
    is_ignored: bool = False


def in_order(passages: Iterable[Passage]) -> list[Passage]:
    """By their starts, without those that are empty or repeat another at the same times."""
    distinct: dict[object, Passage] = {}
    for passage in passages:
        if passage.words or passage.is_ignored:
            distinct.setdefault(passage[:4], passage)
    return sorted(distinct.values(), key=lambda passage: passage.start)


def of_stm(stretch: Stretch) -> Passage:
    """With the first of each set of alternatives, and without the optional words."""
    text, count = "" if stretch.is_ignored else stretch.text, 1
    for _ in range(8):  # of nesting
        text, count = _ALTERNATIVES.subn(r" \1 ", text) if count else (text, 0)
    words = tuple(word for word in text.split() if not _OPTIONAL.fullmatch(word))
    speaker = None if "unknown" in stretch.speaker.casefold() else stretch.speaker
    return Passage(stretch.start, stretch.end, words, speaker, stretch.origin, stretch.is_ignored)
