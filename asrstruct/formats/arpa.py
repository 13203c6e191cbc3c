"""Back-off n-gram language models in the ARPA format."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines

_START, _END, _UNKNOWN = "<s>", "</s>", "<unk>"
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_LN_10 = math.log(10)
_ROUNDING = 1e-3  # toolkits write log10 probabilities slightly above zero

_History = tuple[str, ...]


class NgramModel:
    """A back-off n-gram model with natural logarithms, looked up in any letter case.

    ``successors[history][word]`` is ln P(word | history), and ``backoffs[history]`` is the log
    back-off weight, zero where absent. Of spellings that differ only in case, the most probable
    stands for all. ``words`` leaves out ``<s>``, ``</s>`` and ``<unk>``.
    """

    def __init__(
        self,
        order: int,
        successors: dict[_History, dict[str, float]],
        backoffs: dict[_History, float],
        path: str | Path = "",
    ) -> None:
        self.order = order
        self.path = Path(path)
        self._successors = successors
        self._backoffs = backoffs
        self._unigrams = successors[()]
        self._spellings: dict[str, str] = {}
        for word, log_prob in self._unigrams.items():
            if log_prob > self._unigrams[self._spellings.setdefault(word.casefold(), word)]:
                self._spellings[word.casefold()] = word
        self._spellings.setdefault(_START, _START)
        self.words = [
            word for key, word in self._spellings.items() if key not in (_START, _END, _UNKNOWN)
        ]

    def log_prob(self, word: str, history: tuple[str, ...] = ()) -> float:
        """ln P(word | history), oldest word first. Unknown words count as ``<unk>``, or -inf."""
        word = self._spell(word)
        context = tuple(map(self._spell, history[max(0, len(history) - self.order + 1) :]))
        backoff = 0.0
        for first in range(len(context) + 1):
            log_prob = self._successors.get(context[first:], {}).get(word)
            if log_prob is not None:
                return backoff + log_prob
            backoff += self._backoffs.get(context[first:], 0.0)
        return -math.inf

    def bigram_matrix(self, words: list[str]) -> np.ndarray:
        """A float32 (W + 1, W + 1) matrix with ln P(v | u) at [u, v].

        The last row is the history ``<s>``, and the last column is ``</s>``. Longer n-grams play
        no part. The cost is O(W^2) in NumPy plus the listed bigrams of these histories.
        """
        histories = [(self._spell(word),) for word in [*words, _START]]
        targets = [self._spell(word) for word in [*words, _END]]
        columns = {word: column for column, word in enumerate(dict.fromkeys(targets))}
        unigrams = np.array([self._unigrams.get(word, -math.inf) for word in columns], np.float32)
        backoffs = np.array([self._backoffs.get(history, 0.0) for history in histories], np.float32)
        matrix = backoffs[:, None] + unigrams
        for row, history in zip(matrix, histories, strict=True):
            successors = self._successors.get(history, {})
            listed = successors.keys() & columns.keys()
            row[[columns[word] for word in listed]] = [successors[word] for word in listed]
        return matrix.take([columns[word] for word in targets], axis=1)

    def _spell(self, word: str) -> str:
        return self._spellings.get(word.casefold()) or self._spellings.get(_UNKNOWN, _UNKNOWN)


def read_arpa(path: str | Path) -> NgramModel:
    """Read an ARPA file, plain or gzipped. The first fault raises ``InputError`` with its line."""
    return _Parser(path).parse()


class _Parser:
    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.number = 0
        self.lines = self._lines()
        self.successors: dict[_History, dict[str, float]] = {(): {}}
        self.backoffs: dict[_History, float] = {}

    def parse(self) -> NgramModel:
        if not any(line.lower() == "\\data\\" for line in self.lines):
            raise InputError(f"{self.path}: not an ARPA language model: it has no \\data\\ line")
        counts: list[int] = []
        while match := _COUNT.fullmatch(line := self._next()):
            if int(match[1]) != len(counts) + 1:
                raise self._fault(f"expected 'ngram {len(counts) + 1}=COUNT', found '{line}'")
            counts.append(int(match[2]))
        if not counts:
            raise self._fault(f"expected 'ngram 1=COUNT', found '{line}'")

        for order, count in enumerate(counts, 1):
            if line.lower() != f"\\{order}-grams:":
                if count == 0:
                    continue
                raise self._fault(f"expected '\\{order}-grams:', found '{line}'")
            seen = 0
            while not (line := self._next()).startswith("\\"):
                self._add(line, order, has_backoff=order < len(counts))
                seen += 1
            if seen != count:
                raise self._fault(f"the header announces {count} {order}-grams, but {seen} follow")
        if line.lower() != "\\end\\":
            raise self._fault(f"expected '\\end\\', found '{line}'")
        if not any(word.casefold() == _END for word in self.successors[()]):
            raise InputError(
                f"{self.path}: {_END} is not among the 1-grams, so no sentence can end"
            )
        return NgramModel(len(counts), self.successors, self.backoffs, self.path)

    def _add(self, line: str, order: int, has_backoff: bool) -> None:
        fields = line.split()
        if not order < len(fields) <= order + 2:
            raise self._fault(
                f"expected a log probability, {order} word(s) and an optional back-off weight, "
                f"found '{line}'"
            )
        log_prob = self._logarithm(fields[0])
        if log_prob > _ROUNDING * _LN_10:
            raise self._fault(f"the log probability {fields[0]} is above zero")
        ngram = tuple(map(sys.intern, fields[1 : order + 1]))
        if order > 1:
            for word in ngram:
                if word not in self.successors[()] and word != _START:
                    raise self._fault(f"'{word}' is not among the 1-grams")
        log_prob = min(log_prob, 0.0)
        if self.successors.setdefault(ngram[:-1], {}).setdefault(ngram[-1], log_prob) != log_prob:
            raise self._fault(f"'{' '.join(ngram)}' is listed twice, with different probabilities")
        if len(fields) == order + 2 and (backoff := self._logarithm(fields[-1])) and has_backoff:
            self.backoffs[ngram] = backoff

    def _logarithm(self, field: str) -> float:
        try:
            value = float(field) * _LN_10
        except ValueError:
            value = math.nan
        if not value < math.inf:
            raise self._fault(f"expected a log10 value, found '{field}'")
        return value

    def _lines(self) -> Iterator[str]:
        for number, line in read_lines(self.path):
            self.number = number
            if not line.startswith("#"):
                yield line

    def _next(self) -> str:
        line = next(self.lines, None)
        if line is None:
            raise self._fault("the file is truncated: it ends before \\end\\")
        return line

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.number}: {cause}")
