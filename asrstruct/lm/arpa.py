"""Reading back-off n-gram language models in the ARPA format."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.lm.arpa_writer import write_arpa
from asrstruct.lm.model import END, MARKERS, START, NgramModel
from asrstruct.lm.trie import NgramTable, build_trie

__all__ = ["NgramModel", "read_arpa", "write_arpa"]

_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_LN_10 = math.log(10)
_ROUNDING = 1e-3  # toolkits write log10 probabilities slightly above zero
_LARGEST = 1e30  # fits float32 with room for sums
_LINES_AT_ONCE = 2048


def read_arpa(path: str | Path, *, latin1: bool = False) -> NgramModel:
    """Read an ARPA file, plain or packed. A fault raises ``InputError`` with its line.

    Of spellings that differ only in case, the most probable stands for all. N-grams with ``<s>``
    after their first place or ``</s>`` before their last are dropped. With ``latin1``, a line that
    is not UTF-8 is Latin-1.
    """
    return _Parser(path, latin1).parse()


class _Parser:
    def __init__(self, path: str | Path, latin1: bool) -> None:
        self.path = path
        self.number = 0
        self.lines = read_lines(path, latin1)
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
        try:
            for line in lines:
                fields += (row := line.split())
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
        fields = line.split()
        if not order < len(fields) <= order + 2:
            raise self._fault(
                f"expected a log probability, {order} word(s) and an optional back-off weight, "
                f"found '{line}'"
            )
        if (log_prob := self._number(fields[0])) > _ROUNDING:
            raise self._fault(f"the log probability {fields[0]} is above zero")
        ngram = []
        for word in fields[1 : order + 1]:
            if order > 1 and word not in self.spellings and word.casefold() != START:
                raise self._fault(f"'{word}' is not among the 1-grams")
            ngram.append(self.spellings.setdefault(word, len(self.spellings)))
        backoff = self._number(fields[-1]) if len(fields) == order + 2 else 0.0
        return ngram, log_prob, backoff

    def _model(self) -> NgramModel:
        words, token_of = self._vocabulary()
        end, start = len(words), len(words) + 1
        self.tables[-1].backoffs[:] = 0
        for index, (ids, log_probs, backoffs) in enumerate(self.tables):
            tokens = token_of[ids]
            backoffs[tokens[:, -1] == end] = 0
            misplaced = (tokens[:, 1:] == start).any(1) | (tokens[:, :-1] == end).any(1)
            kept = (tokens >= 0).all(1) & ~misplaced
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

    def _vocabulary(self) -> tuple[list[str], NDArray]:
        """The words, and the token of each spelling: -1 if a likelier one stands for it."""
        spellings, unigrams = list(self.spellings), self.tables[0]
        log_probs = np.full(len(spellings), -np.inf)
        np.maximum.at(log_probs, unigrams.tokens[:, 0], unigrams.log_probs)
        best: dict[str, int] = {}
        for index, word in enumerate(spellings):
            if log_probs[index] > log_probs[best.setdefault(word.casefold(), index)]:
                best[word.casefold()] = index
        if END not in best:
            raise InputError(f"{self.path}: {END} is not among the 1-grams, so no sentence can end")
        chosen = [index for key, index in best.items() if key not in MARKERS]
        token_of = np.full(len(spellings), -1, np.int32)
        token_of[chosen] = np.arange(len(chosen))
        for token, marker in enumerate(MARKERS, len(chosen)):
            if marker in best:
                token_of[best[marker]] = token
        token_of[unigrams.tokens.max() + 1 :] = len(chosen) + 1  # only <s> may be unlisted
        return [spellings[index] for index in chosen], token_of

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
