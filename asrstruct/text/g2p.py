"""Guessing pronunciations from a lexicon's own spellings."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

_REACH = 4  # letters on either side
# The commonest letters and phones are learned, from an even sample of the words.
_MOST_LETTERS, _MOST_PHONES, _MOST_WORDS = 126, 255, 200_000
_ROUNDS, _ROUND_WORDS = 4, 20000
# The letters that are looked at, relative to the one in question, in the order that they are added.
_OFFSETS = (0, 1, -1, 2, -2, 3, -3, 4, -4)


def _commonest(strings: Iterable[Sequence[str]], most: int) -> list[str]:
    return [x for x, _ in Counter(itertools.chain.from_iterable(strings)).most_common(most)]


def _aligned(letters: NDArray, phones: NDArray, scores: NDArray, size: int) -> NDArray:
    """Each letter's sound, for words of one shape: (words, letters), from (words, phones).

    A sound is no phone, one or two, numbered as first * ``size`` + second, with 0 for none.
    """
    count, length = phones.shape
    sounds = np.zeros((3, count, length + 1), np.int64)  # of so many phones that end here
    sounds[1, :, 1:], sounds[2, :, 2:] = phones, phones[:, :-1] * size + phones[:, 1:]
    best, steps = np.full((count, length + 3), -np.inf), []
    best[:, 2] = 0
    for letter in letters.T:
        totals = np.stack([best[:, 2 - n : length + 3 - n] for n in range(3)])
        totals += scores[letter[:, None], sounds]
        steps.append(totals.argmax(0))
        best[:, 2:] = totals.max(0)
    rows, at, found = np.arange(count), np.full(count, length), []
    for step in reversed(steps):
        found.append(sounds[step[rows, at], rows, at])
        at -= step[rows, at]
    return np.stack(found[::-1], 1)


class LetterToSound:
    """Each letter gets the commonest sound that it has in the widest context that the lexicon has.

    Letters and phones are first aligned by Viterbi training.
    """

    def __init__(self, entries: Sequence[tuple[str, Sequence[str]]]) -> None:
        entries = [(word, pron) for word, pron in entries if 0 < len(pron) <= 2 * len(word)]
        entries = entries[:: (len(entries) - 1) // _MOST_WORDS + 1 or 1]
        phones = {*_commonest((pron for _, pron in entries), _MOST_PHONES)}
        entries = [(word, pron) for word, pron in entries if phones.issuperset(pron)]
        letters = sorted(_commonest((word for word, _ in entries), _MOST_LETTERS))
        self._letters = {letter: number for number, letter in enumerate(letters, 1)}
        self._phones = ["", *sorted({phone for _, pron in entries for phone in pron})]
        numbers, size = {p: n for n, p in enumerate(self._phones)}, len(self._phones)
        shapes: dict[tuple[int, int], list[list[int]]] = {}
        for word, pron in entries:
            row = [*(self._letters.get(x, 0) for x in word), *map(numbers.__getitem__, pron)]
            shapes.setdefault((len(word), len(pron)), []).append(row)
        groups = [np.split(np.array(rows), [length], 1) for (length, _), rows in shapes.items()]

        counts = np.full((len(letters) + 1, size * size), 1e-3)
        for graphemes, phonemes in groups:
            if graphemes.shape == phonemes.shape:
                np.add.at(counts, (graphemes, phonemes), 1.0)
        counts[:, 0] = counts.sum(1) / 10
        for stride in [max(len(entries) // _ROUND_WORDS, 1)] * _ROUNDS + [1]:
            scores = np.log(counts / counts.sum(1, keepdims=True))
            sounds = [_aligned(a[::stride], b[::stride], scores, size) for a, b in groups]
            counts[:] = 1e-3
            for (graphemes, _), aligned in zip(groups, sounds, strict=True):
                np.add.at(counts, (graphemes[::stride], aligned), 1.0)
        contexts = np.concatenate([np.zeros(0, np.int64), *(self._contexts(a) for a, _ in groups)])
        order = contexts.argsort(kind="stable")
        self._seen = contexts[order]
        self._sounds = np.concatenate([order[:0], *(aligned.ravel() for aligned in sounds)])[order]

    @staticmethod
    def _contexts(letters: NDArray) -> NDArray:
        """A number for each letter's surroundings, whose high bits are the nearest letters."""
        padded, length = np.pad(letters, ((0, 0), (_REACH, _REACH))), letters.shape[1]
        contexts = np.zeros_like(letters, np.int64)
        for offset in _OFFSETS:
            contexts = contexts << 7 | padded[:, _REACH + offset : _REACH + offset + length]
        return contexts.ravel()

    def knows(self, letter: str) -> bool:
        return letter in self._letters

    def __call__(self, word: str) -> tuple[str, ...]:
        """No phones, if the lexicon has none of the word's letters."""
        letters, phones = [self._letters[x] for x in word if x in self._letters], list[int]()
        for context in self._contexts(np.array([letters], np.int64)).tolist():
            for dropped in range(0, 7 * len(_OFFSETS), 7):
                low = context >> dropped << dropped
                first = self._seen.searchsorted(low)
                if (last := self._seen.searchsorted(low + (1 << dropped) - 1, "right")) > first:
                    sound = int(np.bincount(self._sounds[first:last]).argmax())
                    phones += divmod(sound, len(self._phones))
                    break
        return tuple(self._phones[phone] for phone in phones if phone)
