"""The words of a batch that the model's vocabulary lacks.

They are numbered after the vocabulary, in sorted order, and silence stays the last unit.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Variants = tuple[tuple[str, ...], ...]


class NewWord(NamedTuple):
    """A word with its pronunciations. One that ``is_listed`` is a hotword; the model has spelled
    any other. ``surprisal`` is that of its spelling, where a model of letters has judged it."""

    word: str
    variants: Variants
    is_listed: bool = False
    surprisal: float = 0.0

    @property
    def size(self) -> float:
        """What its cost grows with."""
        return self.surprisal or len(self.word)

    @classmethod
    def of(
        cls,
        word: str,
        variants: Iterable[Sequence[str]],
        is_listed: bool = False,
        surprisal: float = 0.0,
    ) -> NewWord:
        return cls(word, tuple(dict.fromkeys(map(tuple, variants))), is_listed, surprisal)


def merged(lists: Sequence[Sequence[NewWord]], known: int) -> tuple[list[NewWord], list[NDArray]]:
    """All the new words, and for each list what its words, and then silence, are numbered."""
    every = sorted({word for words in lists for word in words})
    numbers = {word: number for number, word in enumerate(every, known)}
    return every, [np.array([*map(numbers.get, words), known + len(every)]) for words in lists]


def renumbered(units: NDArray, known: int, numbers: NDArray) -> NDArray:
    """With ``numbers[i]`` in the place of unit ``known + i``."""
    return np.where(units < known, units, numbers[(units - known).clip(min=0)])
