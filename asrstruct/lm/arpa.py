"""Reading back-off n-gram language models in the ARPA format."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.text import ASCII_SPACES, cleaned, read_lines
from asrstruct.lm.arpa_writer import write_arpa
from asrstruct.lm.model import END, MARKERS, START, NgramModel
from asrstruct.lm.trie import NgramTable, build_trie
from asrstruct.text.case import Casing, caseless

__all__ = ["NgramModel", "read_arpa", "write_arpa"]

_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_FIELD = re.compile(f"[^{ASCII_SPACES}]+")
_OTHER_SPACE = re.compile(f"[^\\S{ASCII_SPACES}]")
_LN_10 = math.log(10)
_ROUNDING = 1e-3  # toolkits write log10 probabilities slightly above zero
_LARGEST = 1e30  # fits float32 with room for sums
_LINES_AT_ONCE = 2048


def read_arpa(path: str | Path, *, latin1: bool = False) -> NgramModel:
    """Read an ARPA file, plain or packed. A fault raises ``InputError`` with its line.

    Only ASCII white space divides words. Spellings that differ only in invisible characters, or in
    how accents are composed, are one word with the n-grams of all; where two list the same n-gram,
    the more probable spelling's counts. Of spellings that differ in case, the most probable stands
    for all. N-grams with ``<s>`` after their first place or ``</s>`` before their last are dropped.
    With ``latin1``, a line that is not UTF-8 is Latin-1.
    """
    return _Parser(path, latin1).parse()


def _tidy(text: str) -> str:
    """A word that is wholly invisible stays, so that it is still a word."""
    return text if text.isascii() and "\x1b" not in text else cleaned(text) or text


def _lines(path: str | Path, latin1: bool) -> Iterator[tuple[int, str]]:
    """N-grams as they are written, and the other lines ``cleaned``."""
    for number, line in read_lines(path, latin1, verbatim=True):
        if line[0] not in "-0":
            line = line.lstrip("\ufeff\u200b")
            line = line if line[:1] in ("-", "0") else cleaned(line).strip()
        if line:
            yield number, line


def _superseded(tokens: NDArray, is_lesser: NDArray, log_probs: NDArray) -> NDArray:
    """The n-grams with a lesser spelling that a likelier spelling, or n-gram, lists too."""
    rows = np.flatnonzero(np.isin(tokens, tokens[is_lesser]).all(1))
    rows = rows[np.lexsort([-log_probs[rows], is_lesser[rows]])]
    found = is_lesser.copy()
    found[rows[np.unique(tokens[rows], axis=0, return_index=True)[1]]] = False
    return found


class _Parser:
    def __init__(self, path: str | Path, latin1: bool) -> None:
        self.path = path
        self.number = 0
        self.lines = _lines(path, latin1)
        self.spellings: dict[str, int] = {}
        self.tables: list[NgramTable] = []
        self.line_numbers: list[NDArray] = []

    def parse(self) -> NgramModel:
        for self.number, line in self.lines:  # noqa: B020
            if line.lower() == "\\data\\":
                break
        else:
            raise InputError(f"{self.path}: not an ARPA language model: it has no \\data\\ line")
        counts: list[int] = []
        while match := _COUNT.fullmatch(line := self._next()):
            if int(match[1]) != len(counts) + 1:
                raise self._fault(f"expected 'ngram {len(counts) + 1}=COUNT', found '{line}'")
            counts.append(int(match[2]))
        if not counts:
            raise self._fault(f"expected 'ngram 1=COUNT', found '{line}'")
        for order, count in enumerate(counts, 1):
            has_section = line.lower() == f"\\{order}-grams:"
            if count and not has_section:
                raise self._fault(f"expected '\\{order}-grams:', found '{line}'")
            if not line.startswith("\\"):
                raise self._fault(f"expected '\\end\\', found '{line}'")
            line = self._section(order, self.lines if has_section else iter([(self.number, line)]))
            if (seen := len(self.line_numbers[-1])) != count:
                raise self._fault(f"the header announces {count} {order}-grams, but {seen} follow")
            if order == 1:
                ids, log_probs, _ = self.tables[0]
                firsts = np.unique(ids, return_index=True)[1]
                self._refuse_repeats(0, log_probs[firsts[ids[:, 0]]], list(self.spellings))
        if line.lower() != "\\end\\":
            raise self._fault(f"expected '\\end\\', found '{line}'")
        return self._model()

    def _section(self, order: int, lines: Iterator[tuple[int, str]]) -> str:
        """Read n-grams into a table, and return the line that follows them."""
        tables, numbers, batch = [], array("q"), []
        number, line = self.number, "#"
        for number, line in lines:
            if line[0] == "\\":
                break
            if line[0] != "#":
                numbers.append(number)
                batch.append(line)
                if len(batch) == _LINES_AT_ONCE:
                    tables.append(self._table(batch, numbers[-len(batch) :], order))
                    batch = []
        tables.append(self._table(batch, numbers[len(numbers) - len(batch) :], order))
        self.number = number
        if line[0] != "\\":
            raise self._truncated()
        self.tables.append(NgramTable(*map(np.concatenate, zip(*tables, strict=True))))
        self.line_numbers.append(np.asarray(numbers))
        return line

    def _table(self, lines: list[str], numbers: Sequence[int], order: int) -> NgramTable:
        """Convert whole columns at once, or line by line if anything is new or amiss."""
        fields: list[str] = []
        width = order + 2
        split = _FIELD.findall if _OTHER_SPACE.search("".join(lines)) else str.split
        try:
            for line in lines:
                fields += (row := split(line))
                if len(row) == width - 1:
                    fields.append("0")
                elif len(row) != width:
                    raise ValueError
            weights = np.array([[*map(float, fields[at::width])] for at in (0, width - 1)])
            if not ((weights[0] <= _ROUNDING) & (weights[1] < _LARGEST)).all():
                raise ValueError
            token_of = self.spellings.__getitem__
            columns = [[*map(token_of, fields[at::width])] for at in range(1, width - 1)]
            tokens = np.array(columns, np.int32).T
        except (ValueError, KeyError):
            rows = [self._ngram(*numbered, order) for numbered in zip(numbers, lines, strict=True)]
            tokens = np.array([row[0] for row in rows], np.int32)
            weights = np.array([row[1:] for row in rows]).T
        with np.errstate(over="ignore"):
            log_probs, backoffs = (weights * _LN_10).astype(np.float32)
        return NgramTable(tokens, np.minimum(log_probs, 0), backoffs)

    def _ngram(self, number: int, line: str, order: int) -> tuple[list[int], float, float]:
        self.number = number
        fields = _FIELD.findall(line)
        if not order < len(fields) <= order + 2:
            raise self._fault(
                f"expected a log probability, {order} word(s) and an optional back-off weight, "
                f"found '{line}'"
            )
        if (log_prob := self._number(fields[0])) > _ROUNDING:
            raise self._fault(f"the log probability {fields[0]} is above zero")
        ngram = []
        for word in fields[1 : order + 1]:
            if order > 1 and word not in self.spellings and caseless(word) != START:
                if _tidy(word) not in self._listed:
                    raise self._fault(f"'{word}' is not among the 1-grams")
                word = self._listed[_tidy(word)]
            ngram.append(self.spellings.setdefault(word, len(self.spellings)))
        backoff = self._number(fields[-1]) if len(fields) == order + 2 else 0.0
        return ngram, log_prob, backoff

    @cached_property
    def _listed(self) -> dict[str, str]:
        return {_tidy(word): word for word in self.spellings}

    def _model(self) -> NgramModel:
        words, token_of, is_lesser = self._vocabulary()
        end, start = len(words), len(words) + 1
        self.tables[-1].backoffs[:] = 0
        for index, (ids, log_probs, backoffs) in enumerate(self.tables):
            tokens = token_of[ids]
            backoffs[tokens[:, -1] == end] = 0
            misplaced = (tokens[:, 1:] == start).any(1) | (tokens[:, :-1] == end).any(1)
            kept = (tokens >= 0).all(1) & ~misplaced
            if is_lesser.any():
                kept &= ~_superseded(tokens, is_lesser[ids].any(1), log_probs)
            self.tables[index] = NgramTable(tokens[kept], log_probs[kept], backoffs[kept])
            self.line_numbers[index] = self.line_numbers[index][kept]
        trie, nodes = build_trie(len(words) + len(MARKERS), self.tables)
        for index, rows in enumerate(nodes):
            self._refuse_repeats(index, trie.log_probs[rows], [*words, *MARKERS])
        return NgramModel(words, trie, self.path)

    def _refuse_repeats(self, index: int, first_log_probs: NDArray, spellings: list[str]) -> None:
        table = self.tables[index]
        for row in np.flatnonzero(table.log_probs != first_log_probs):
            self.number = self.line_numbers[index][row]
            ngram = " ".join(spellings[token] for token in table.tokens[row])
            raise self._fault(f"'{ngram}' is listed twice, with different probabilities")

    def _vocabulary(self) -> tuple[list[str], NDArray, NDArray]:
        """The words; the token of each spelling, or -1 if one in another case stands for it; and
        whether it shares that token with a likelier spelling."""
        spellings, unigrams = [*map(_tidy, self.spellings)], self.tables[0]
        keys = [*map(Casing(spellings).key, spellings)]
        log_probs = np.full(len(spellings), -np.inf)
        np.maximum.at(log_probs, unigrams.tokens[:, 0], unigrams.log_probs)
        best: dict[str, int] = {}
        for index, key in enumerate(keys):
            if log_probs[index] > log_probs[best.setdefault(key, index)]:
                best[key] = index
        if END not in best:
            raise InputError(f"{self.path}: {END} is not among the 1-grams, so no sentence can end")
        chosen = [index for key, index in best.items() if key not in MARKERS]
        token_of = np.full(len(spellings), -1, np.int32)
        token_of[chosen] = np.arange(len(chosen))
        for token, marker in enumerate(MARKERS, len(chosen)):
            if marker in best:
                token_of[best[marker]] = token
        is_lesser = np.zeros(len(spellings), bool)
        for index in np.flatnonzero(token_of < 0).tolist():
            if spellings[twin := best[keys[index]]] == spellings[index]:
                token_of[index], is_lesser[index] = token_of[twin], True
        token_of[unigrams.tokens.max() + 1 :] = len(chosen) + 1  # only <s> may be unlisted
        return [spellings[index] for index in chosen], token_of, is_lesser

    def _number(self, field: str) -> float:
        try:
            value = float(field)
        except ValueError:
            value = math.nan
        if not value < _LARGEST:
            raise self._fault(f"expected a log10 value, found '{field}'")
        return value

    def _next(self) -> str:
        for self.number, line in self.lines:  # noqa: B020
            if not line.startswith("#"):
                return line
        raise self._truncated()

    def _truncated(self) -> InputError:
        return self._fault("the file is truncated: it ends before \\end\\")

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.number}: {cause}")
