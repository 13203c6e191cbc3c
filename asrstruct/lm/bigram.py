"""Bigram matrices: (words + 1, words + 1), with the sentence boundary as the last index."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

_DISCOUNT = 0.75


def word_loop(num_words: int) -> Tensor:
    """Every word, and the end, equally likely after every word."""
    return torch.full((num_words + 1, num_words + 1), -float(np.log(num_words + 1)))


class BigramCounts:
    """An interpolated Kneser-Ney bigram that can leave out the text of one group."""

    def __init__(self, num_words: int, sentences: Iterable[tuple[Hashable, Sequence[int]]]) -> None:
        self._size = num_words + 1
        self._pairs: dict[Hashable, list[int]] = defaultdict(list)
        for group, words in sentences:
            pairs = zip([num_words, *words], [*words, num_words], strict=True)
            self._pairs[group] += [first * self._size + second for first, second in pairs]
        self._counts = self._count([pair for pairs in self._pairs.values() for pair in pairs])

    def _count(self, pairs: list[int]) -> np.ndarray:
        counts = np.bincount(np.array(pairs, dtype=int), minlength=self._size**2)
        return counts.reshape(self._size, self._size)

    def log_probs(self, without: Hashable | None = None) -> Tensor:
        """``[u, v]`` is ln P(v | u). Words and pairs that were never seen get some probability."""
        counts = self._counts - self._count(self._pairs.get(without, []))
        seen = counts > 0
        unigram = (seen.sum(0) + 0.5) / (seen.sum() + 0.5 * self._size)
        spared = np.maximum(seen.sum(1, keepdims=True), 1) * _DISCOUNT
        mass = counts - _DISCOUNT * seen + spared * unigram
        return torch.from_numpy(np.log(mass / mass.sum(1, keepdims=True))).float()
