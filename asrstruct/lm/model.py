"""A back-off n-gram language model."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.lm.trie import NgramTrie
from asrstruct.text.case import Casing

if TYPE_CHECKING:
    from asrstruct.kernels.cpu.ngram import NgramAutomaton

END, START, UNKNOWN = "</s>", "<s>", "<unk>"
MARKERS = (END, START, UNKNOWN)  # the tokens that follow the words, in this order
LOG_ZERO = -99 * math.log(10)  # how ARPA files say "never"


class NgramModel:
    """A back-off n-gram model with natural logarithms, looked up in any letter case.

    Models come from ``read_arpa`` and ``estimate_ngram``.

    Attributes:
        order: the length of the longest n-grams.
        words: the vocabulary, without ``<s>``, ``</s>`` and ``<unk>``.
        path: the file that it came from, if any.
    """

    def __init__(self, words: Sequence[str], trie: NgramTrie, path: str | Path = "") -> None:
        self.order = trie.order
        self.words = list(words)
        self.path = Path(path)
        self._trie = trie
        self._end, self._start, self._unknown = range(len(words), trie.size)

    def __repr__(self) -> str:
        return f"NgramModel(order={self.order}, words={len(self.words)})"

    def __contains__(self, word: str) -> bool:
        """Whether the model knows ``word``, in any letter case."""
        return self._casing.listed(word) in self._tokens

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the words, n-grams and weights, for cache keys."""
        content = hashlib.sha256(json.dumps([self.words, self._trie.starts]).encode())
        for array in (self._trie.keys, self._trie.log_probs, self._trie.backoffs):
            content.update(array.data)
        return content.hexdigest()

    def log_prob(self, word: str, history: Sequence[str] = ()) -> float:
        """ln P(word | history), oldest word first. Unknown words count as ``<unk>``, or -inf."""
        trie, token = self._trie, self._token(word)
        context = [self._token(word) for word in history[max(0, len(history) - self.order + 1) :]]
        backoff = 0.0
        for first in range(len(context)):
            node = 0
            for earlier in context[first:]:
                node = trie.child(node, earlier)
            if node >= 0:
                if (ngram := trie.child(node, token)) >= 0:
                    return backoff + float(trie.log_probs[ngram])
                backoff += float(trie.backoffs[node])
        return backoff + float(trie.log_probs[1 + token])

    def bigram_matrix(self, words: Sequence[str]) -> NDArray:
        """A float32 (W + 1, W + 1) matrix with ln P(v | u) at [u, v].

        The last row is the history ``<s>``, and the last column is ``</s>``. Longer n-grams play
        no part. The cost is O(W^2) plus the listed bigrams of these histories.
        """
        trie, tokens = self._trie, [self._token(word) for word in words]
        histories = np.array([*tokens, self._start]) + 1
        targets, repeats = np.unique([*tokens, self._end], return_inverse=True)
        matrix = trie.backoffs[histories, None] + trie.log_probs[targets + 1]
        column_of = np.full(trie.size, -1)
        column_of[targets] = np.arange(len(targets))
        rows, bigrams = trie.children(histories)
        columns = column_of[trie.keys[bigrams] % trie.size]
        kept = columns >= 0
        matrix[rows[kept], columns[kept]] = trie.log_probs[bigrams[kept]]
        return matrix.take(repeats, axis=1)

    def for_words(self, words: Sequence[str], unknown_log_prob: float = -15.0) -> NgramModel:
        """The model over exactly ``words``, in this order and spelling.

        N-grams with other words are dropped, and nothing is renormalised: the words that stay
        keep their probabilities. ``<unk>`` stays only if it is among ``words``.

        Words that the model lacks become unigrams. They share the unigram probability of
        ``<unk>`` equally, but none gets more than the model's median word. If ``<unk>`` is
        absent or impossible, each gets ``unknown_log_prob``.
        """
        origins = np.array(
            [self._tokens.get(self._casing.listed(word), -1) for word in words], np.int64
        )
        for position in np.flatnonzero((origins == self._start) | (origins == self._end)).tolist():
            raise InputError(f"'{words[position]}' marks a sentence boundary and cannot be a word")
        unknown = self.log_prob(UNKNOWN)
        if (missing := int((origins < 0).sum())) and _possible(unknown):
            unigrams = self._trie.log_probs[1 : 1 + len(self.words)]
            unigrams = unigrams[_possible(unigrams)]
            median = float(np.median(unigrams)) if len(unigrams) else 0.0
            unknown_log_prob = min(unknown - math.log(missing), median)
        origins = np.append(origins, [self._end, self._start, -1])
        absent = np.append(np.full(len(origins) - 1, unknown_log_prob), -np.inf)
        return NgramModel(words, self._trie.select(origins, absent), self.path)

    def automaton(self) -> NgramAutomaton:
        """The model as an automaton for compiled code, whose word ``i`` is ``words[i]``.

        Each step scores as ``log_prob`` does. A history is a state only if an n-gram continues
        it or it has a back-off weight; any other stands for its longest suffix that is a state.
        """
        from asrstruct.kernels.cpu.ngram import NgramAutomaton  # Numba is slow to import

        trie = self.for_words(self.words)._trie if UNKNOWN in self else self._trie
        parents, tokens = np.divmod(trie.keys, trie.size)
        is_state = trie.backoffs != 0
        is_state[parents[1:]] = True
        histories = np.flatnonzero(is_state)
        states = np.cumsum(is_state, dtype=np.int32) - 1
        for order in range(1, self.order + 1):
            merged = trie.starts[order] + np.flatnonzero(~is_state[trie.level(order)])
            states[merged] = states[trie.shorter[merged]]
        arcs = np.flatnonzero(tokens < len(self.words))
        return NgramAutomaton(
            start=int(states[1 + self._start]),
            offsets=np.append(parents[arcs].searchsorted(histories), len(arcs)).astype(np.int64),
            words=tokens[arcs].astype(np.int32),
            log_probs=trie.log_probs[arcs],
            successors=states[arcs],
            backoffs=trie.backoffs[histories],
            shorter=states[trie.shorter[histories]],
            endings=trie.score(histories, self._end).astype(np.float32),
        )

    @cached_property
    def _casing(self) -> Casing:
        return Casing(self.words)

    @cached_property
    def _tokens(self) -> dict[str, int]:
        tokens = {END: self._end, START: self._start}
        if self._trie.mentions(self._unknown):
            tokens[UNKNOWN] = self._unknown
        return tokens | {self._casing.key(word): token for token, word in enumerate(self.words)}

    def _token(self, word: str) -> int:
        return self._tokens.get(self._casing.listed(word), self._tokens.get(UNKNOWN, self._unknown))


def _possible(log_probs: NDArray | float) -> NDArray:
    """False for -inf and for the -99 or so that toolkits write in its place."""
    return np.greater(log_probs, LOG_ZERO / 2)
