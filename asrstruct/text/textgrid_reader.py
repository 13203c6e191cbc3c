"""Reading Praat's TextGrid files, in their long and their short text form."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.label_file import spoken
from asrstruct.text.passages import Passage, in_order

# As in Praat, only free-standing strings and numbers count, and "!" starts a comment.
_TOKEN = re.compile(r'"((?:[^"]|"")*)("?)|![^\n]*|\[[^]\n]{0,20}\]|[^\s"=]+')
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TIER_NAME = re.compile(r"(?:(.*?)\s*[-_ ]\s*)??([^-_ ]*)", re.DOTALL)
_SENTENCES = {"utterance", "sentence", "text", "transcript", "transcription", "orthography", "ort"}
_NOT_WORDS = {"phone", "phoneme", "segment", "syllable", "mau", "kan", "tone", "comment", "note"}
_NOT_WORDS |= {"translation", "gloss", "noise"}


class _Tier(NamedTuple):
    """``level`` is the last word of its name, in the singular, and ``owner`` is what precedes."""

    name: str
    owner: str
    level: str
    intervals: list[Passage]


class _Values:
    def __init__(self, path: Path) -> None:
        self._path, self.origin = path, f"{path}:1"
        self._tokens = self._read()

    def _read(self) -> Iterator[str | float]:
        lines = [*read_lines(self._path)]
        text, row, position = "\n".join(line for _, line in lines), 0, 0
        for token in _TOKEN.finditer(text):
            row, position = row + text.count("\n", position, token.start()), token.start()
            self.origin = f"{self._path}:{lines[row][0]}"
            if token[2]:
                yield token[1].replace('""', '"')
            elif _NUMBER.fullmatch(token[0]):
                yield float(token[0].replace(",", "."))

    def _fault(self, expected: str, found: str | float | None) -> InputError:
        what = "the end of the file" if found is None else f"{found!r:.40}"
        return InputError(f"{self.origin}: expected {expected} of a TextGrid; found {what}")

    def text(self, what: str, *choices: str) -> str:
        found = next(self._tokens, None)
        if not isinstance(found, str) or (choices and found not in choices):
            raise self._fault(what, found)
        return found

    def number(self, what: str) -> float:
        if not isinstance(found := next(self._tokens, None), float) or not math.isfinite(found):
            raise self._fault(what, found)
        return found

    def span(self) -> tuple[float, float]:
        return self.number("a start time"), self.number("an end time")

    def finish(self) -> None:
        if (found := next(self._tokens, None)) is not None:
            raise self._fault("nothing after the last tier", found)


def _interval_tiers(path: Path) -> Iterator[_Tier]:
    values = _Values(path)
    values.text('the first line, File type = "ooTextFile",', "ooTextFile", "ooTextFile short")
    values.text('the class, "TextGrid",', "TextGrid")
    values.span()
    for _ in range(int(values.number("the number of tiers"))):
        kind = values.text("a tier's class", "IntervalTier", "TextTier")
        name, intervals = values.text("a tier's name").strip(), []
        values.span()
        for _ in range(int(values.number("a tier's size"))):
            if kind == "TextTier":
                values.number("a point's time")
                values.text("a point's mark")
                continue
            start, end = (max(time, 0.0) for time in values.span())
            if words := spoken([values.text("an interval's text")]):
                intervals.append(Passage(start, max(start, end), (*words,), None, values.origin))
        if intervals and (parts := _TIER_NAME.fullmatch(name[:200])):
            yield _Tier(name, parts[1] or "", parts[2].casefold().removesuffix("s"), intervals)
    values.finish()


def read_textgrid(path: Path) -> list[Passage]:
    """The intervals that have words, in order of time.

    Tiers such as ``sentences`` or ``Ann - utterances`` are read if there are any, and else those
    such as ``words``. Failing both, each tier is a speaker's, unless it is named as ``phones`` is.
    """
    tiers = [*_interval_tiers(path)]
    for levels in (_SENTENCES, {"word"}):
        if chosen := [(t.owner, t) for t in tiers if t.level in levels]:
            break
    else:
        chosen = [(t.name, t) for t in tiers if t.level not in _NOT_WORDS]
    if tiers and not chosen:
        names = ", ".join(tier.name for tier in tiers)
        raise InputError(f"{path}:1: has no tier of words or sentences, only {names:.200}")
    is_shared = len(chosen) > 1
    return in_order(
        passage._replace(speaker=speaker or None) if is_shared else passage
        for speaker, tier in chosen
        for passage in tier.intervals
    )
