"""Aligning texts as NIST's sclite does, down to its choices among equal costs.

``{ a / b c / @ }`` gives alternatives, of which ``@`` is empty. With sclite's -D, ``(a)`` may be
left out, and then counts as correct. With -F, ``a-`` matches any word that starts so, and ``-a``
any that ends so.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asrstruct.errors import InputError
from asrstruct.evaluation.edit_search import NONE, RANK, RANK_BACKWARDS, cheapest_edits
from asrstruct.evaluation.word_errors import ErrorCounts
from asrstruct.io.limits import NESTING
from asrstruct.text.case import caseless

EMPTY = "@"
_TOKEN = re.compile(r"[{}/]|[^\s{}/]+")


class Step(NamedTuple):
    """A deletion has no ``hyp`` word, and an insertion no ``ref`` one."""

    ref: str | None
    hyp: str | None
    is_correct: bool


class Alignment(NamedTuple):
    """The words that were chosen among each side's alternatives, and how they pair up."""

    counts: ErrorCounts
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]
    steps: tuple[Step, ...] = ()


def tokens(text: str) -> list[str]:
    """The words and the marks of a text. A slash is a mark only between braces."""
    if "{" not in text and "}" not in text:
        return text.split()
    found, depth = list[str](), 0
    for chunk in text.split():
        found += _TOKEN.findall(chunk) if depth or "{" in chunk or "}" in chunk else [chunk]
        depth += chunk.count("{") - chunk.count("}")
    return found


class Network:
    """``words[i]`` follows the first of ``before[i]``. Entry 0 is the start, and the last the end.

    Where a word is None, the two entries in ``before`` meet instead.
    """

    def __init__(self, text: str | Iterable[str], has_marks: bool = True) -> None:
        self.words: list[str | None] = [None]
        self.before = [(0, NONE)]
        at, opened = 0, list[list[int]]()  # what leads into each choice, and out of it so far
        for token in tokens(text) if isinstance(text, str) else text:
            if has_marks and token == "{":
                opened.append([at, NONE])
                if len(opened) > NESTING:
                    raise InputError(f"alternatives are nested deeper than the limit of {NESTING}")
            elif opened and token in ("/", "}"):
                start, end = opened[-1]
                opened[-1][1] = at if end == NONE else self._add(None, end, at)
                at = start if token == "/" else opened.pop()[1]
            elif has_marks and token == "}":
                raise InputError("a '}' has no '{'")
            else:
                at = self._add(token, at, NONE)
        if opened:
            raise InputError("a '{' is not closed")

    def _add(self, word: str | None, first: int, second: int) -> int:
        self.words.append(word)
        self.before.append((first, second))
        return len(self.words) - 1

    @property
    def plain(self) -> tuple[str, ...]:
        """The first of each set of alternatives, without the optional words."""
        words, at = [], len(self.words) - 1
        while at:
            words.append(self.words[at])
            at = self.before[at][0]
        return tuple(w for w in reversed(words) if w and w != EMPTY and not is_optional(w))


def is_optional(word: str) -> bool:
    return len(word) > 1 and word[0] == "(" and word[-1] == ")"


def is_fragment(word: str) -> bool:
    return len(word) > 1 and "-" in (word[0], word[-1])


def align(
    reference: Network,
    hypothesis: Network,
    *,
    optional_words: bool = True,
    fragments: bool = True,
    case_sensitive: bool = False,
) -> Alignment:
    """A substitution costs 4, and a word that is left alone 3, or 2 if it is optional.

    The sums are in float32, whose rounding decides some of sclite's ties.
    """
    spellings: dict[str | None, str] = {}
    alone: dict[str | None, float] = {None: 0, EMPTY: 0.001}
    for word in {*reference.words, *hypothesis.words}:
        if word is not None and word != EMPTY:
            bare = word[1:-1] if optional_words and is_optional(word) else word
            spellings[word] = bare if case_sensitive else caseless(bare)
            alone[word] = 3 if bare == word else 2
    return _alignment(
        Step(ref, hyp, is_match or (None in (ref, hyp) and 2 in (alone[ref], alone[hyp])))
        for ref, hyp, is_match in _steps(reference, hypothesis, spellings, alone, fragments, 4)
        if {ref, hyp} != {None, EMPTY}
    )


def align_plainly(reference: Sequence[str], hypothesis: Sequence[str]) -> Alignment:
    """The alignment whose errors Kaldi counts. Words are compared exactly, and none is a mark."""
    spellings: dict[str | None, str] = {word: word for word in (*reference, *hypothesis)}
    networks = Network(reference, has_marks=False), Network(hypothesis, has_marks=False)
    alone = dict.fromkeys([None, *spellings], 1.0)
    return _alignment(_steps(*networks, spellings, alone, False, 1))


def _steps(
    reference: Network,
    hypothesis: Network,
    spellings: dict[str | None, str],
    alone: dict[str | None, float],
    fragments: bool,
    substitution: int,
) -> Iterator[Step]:
    matching = _matching({*spellings.values()}, fragments)
    rows = {word: matching[spelling] for word, spelling in spellings.items()}
    no_word, networks = (NONE, NONE, False, RANK, 0, 0), (reference, hypothesis)
    ref, hyp = (
        np.array([b + rows.get(w, no_word) for w, b in zip(n.words, n.before, strict=True)], "i4")
        for n in networks
    )
    deletion, insertion = (np.array([alone[word] for word in n.words], "f4") for n in networks)
    # sclite prefers a substitution in a tie, and Kaldi avoids it.
    steps = cheapest_edits(ref, hyp, deletion, insertion, substitution, substitution > 1)
    return (Step(reference.words[i], hypothesis.words[j], bool(match)) for i, j, match in steps)


def _matching(words: set[str], fragments: bool) -> dict[str, tuple[int, ...]]:
    """Each word's columns in the tables of ``cheapest_edits``, from ``RANK`` on."""
    if not (fragments and any(map(is_fragment, words))):
        return {word: (n, n, False, RANK, n, n + 1) for n, word in enumerate(words)}
    orders = {RANK: sorted(words), RANK_BACKWARDS: sorted(word[::-1] for word in words)}
    rows: dict[str, tuple[int, ...]] = {}
    for rank, word in enumerate(orders[RANK]):
        by, low, high = RANK, rank, rank + 1
        if is_fragment(word):
            by, part = (RANK_BACKWARDS, word[:0:-1]) if word[0] == "-" else (RANK, word[:-1])
            low = bisect_left(orders[by], part)
            high = bisect_right(orders[by], part, key=lambda other: other[: len(word) - 1])
        backwards = bisect_left(orders[RANK_BACKWARDS], word[::-1])
        rows[word] = (rank, backwards, is_fragment(word), by, low, high)
    return rows


def _alignment(found: Iterable[Step]) -> Alignment:
    steps = tuple(found)
    wrong = [step for step in steps if not step.is_correct]
    dels, ins = sum(s.hyp is None for s in wrong), sum(s.ref is None for s in wrong)
    return Alignment(
        ErrorCounts(len(steps) - ins, len(wrong) - dels - ins, dels, ins),
        tuple(step.ref for step in steps if step.ref is not None),
        tuple(step.hyp for step in steps if step.hyp is not None),
        steps,
    )
