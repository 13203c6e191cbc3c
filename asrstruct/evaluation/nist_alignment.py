"""Aligning texts as NIST's sclite does with -F -D, down to its choices among equal costs.

``{ a / b c / @ }`` gives alternatives, of which ``@`` is empty. ``(a)`` may be left out, and then
counts as correct. ``a-`` matches any word that starts so, and ``-a`` any that ends so.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import ErrorCounts

_EMPTY = "@"
_TOKEN = re.compile(r"[{}/]|[^\s{}/]+")
_SUB, _DEL, _INS = range(3)


class Alignment(NamedTuple):
    """The words that were chosen among each side's alternatives."""

    counts: ErrorCounts
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]


class Network:
    """``words[i]`` may follow those of ``before[i]``. Word 0 is the start."""

    def __init__(self, text: str) -> None:
        self.words, self.before, self.last = [""], [[0]], [0]
        opened: list[tuple[list[int], list[int]]] = []  # what leads into a choice, and out of it
        for chunk in text.split():
            for token in (
                _TOKEN.findall(chunk) if opened or "{" in chunk or "}" in chunk else [chunk]
            ):
                if token == "{":
                    opened.append((self.last, []))
                elif token == "/" and opened:
                    opened[-1][1].extend(self.last)
                    self.last = opened[-1][0]
                elif token == "}":
                    if not opened:
                        raise InputError("a '}' has no '{'")
                    self.last = [*opened.pop()[1], *self.last]
                else:
                    self.words.append(token)
                    self.before.append(self.last)
                    self.last = [len(self.words) - 1]
        if opened:
            raise InputError("a '{' is not closed")

    @property
    def plain(self) -> tuple[str, ...]:
        """The first of each set of alternatives, without the optional words."""
        words, at = [], self.last[0]
        while at:
            words.append(self.words[at])
            at = self.before[at][0]
        return tuple(w for w in reversed(words) if w != _EMPTY and not _is_optional(w))


def _is_optional(word: str) -> bool:
    return word[0] == "(" and word[-1] == ")"


def _bare(word: str) -> str:
    return (word[1:-1] if _is_optional(word) else word).casefold()


def _matches(first: str, second: str) -> bool:
    for part, whole in ((first, second), (second, first)):
        if len(part) > 1 and part[0] == "-":
            return whole.endswith(part[1:])
        if len(part) > 1 and part[-1] == "-":
            return whole.startswith(part[:-1])
    return first == second


def _alone(word: str) -> np.float32:
    return np.float32(0.001 if word == _EMPTY else 2 if _is_optional(word) else 3)


def align(reference: Network, hypothesis: Network) -> Alignment:
    """A substitution costs 4, and a word that is left alone 3, or 2 if it is optional.

    The sums are in float32, whose rounding decides some of sclite's ties.
    """
    said, heard = ([_bare(w) if w else "" for w in n.words] for n in (reference, hypothesis))
    inserted = [np.float32(0), *map(_alone, hypothesis.words[1:])]
    totals: list[list[np.float32]] = []
    back: dict[tuple[int, int], tuple[int, int, int]] = {}
    for i, (word, earlier) in enumerate(zip(reference.words, reference.before, strict=True)):
        totals.append(row := [] if i else [np.float32(0)])
        deleted = _alone(word) if i else np.float32(0)
        for j in range(len(row), len(heard)):
            options, former = [], hypothesis.before[j]
            if i and j:
                a, b = min(
                    ((a, b) for a in earlier for b in former), key=lambda x: totals[x[0]][x[1]]
                )
                cost = 1 if said[i] == heard[j] == _EMPTY else 4 * (not _matches(said[i], heard[j]))
                options.append((totals[a][b] + np.float32(cost), _SUB, a, b))
            if j:
                b = min(former, key=row.__getitem__)
                options.append((row[b] + inserted[j], _INS, i, b))
            if i:
                a = min(earlier, key=lambda a: totals[a][j])
                options.append((totals[a][j] + deleted, _DEL, a, j))
            total, kind, a, b = min(options, key=lambda option: option[0])
            row.append(total)
            back[i, j] = kind, a, b
    ends = ((i, j) for i in reference.last for j in hypothesis.last)
    i, j = min(ends, key=lambda end: totals[end[0]][end[1]])
    counts, chosen = ErrorCounts(), (list[str](), list[str]())
    while i or j:
        kind, a, b = back[i, j]
        pair = (reference.words[i] * (kind != _INS), hypothesis.words[j] * (kind != _DEL))
        if kind == _SUB:
            counts += ErrorCounts(1, sub=not _matches(said[i], heard[j]))
        elif _is_optional(word := "".join(pair)):
            counts += ErrorCounts(1)
        elif word != _EMPTY:
            counts += ErrorCounts(1, dels=1) if kind == _DEL else ErrorCounts(ins=1)
        for side, word in zip(chosen, pair, strict=True):
            side += [word] * (word not in ("", _EMPTY))
        i, j = a, b
    return Alignment(counts, tuple(chosen[0][::-1]), tuple(chosen[1][::-1]))
