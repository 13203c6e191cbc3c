"""How a language spells its words, and how an HMM system of letters says them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.decision_tree import PAUSE, UNKNOWN, symbol
from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.hmm.tied_phones import TiedPhones
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.kernels.cpu.ngram import NgramAutomaton
from asrstruct.lm.kneser_ney import estimate_ngram
from asrstruct.text.normalisation import is_marker

MOST_LETTERS = 100
"""The search's tables grow with the cube of the alphabet, so rarer letters are left out."""
_ORDER, _MOST_WORDS = 5, 50_000
_STRANGE_LETTER = 10.0  # the surprisal of one that is not in the alphabet
_SAME_SOUND = {"ss": "\u00df", "\u03c3": "\u03c2"}  # letters that ``graphemes`` does not tell apart
_CONTEXTS = ((3, 1), (2, 1), (2, 0), (1, 1), (0, 1))  # letters before and after, widest first


class LetterHmms(NamedTuple):
    """``pdfs[left, letter, right]`` are a letter's states, where the last index is a word's edge.

    The rest are by pdf: the log-weights of staying, of going on to the next state, and of leaving
    the letter.
    """

    pdfs: NDArray
    stay: NDArray
    onward: NDArray
    leave: NDArray

    @classmethod
    def of(cls, inventory: Inventory, states: Sequence[Sequence[int]]) -> LetterHmms:
        """For letters with these ``Inventory.phone_states``, which are equally many for each."""
        roots, edge = np.array(states), len(states)
        left, letter, right = np.indices((edge + 1, edge, edge + 1)).reshape(3, -1)
        pdfs, never = roots[letter], np.full(inventory.num_pdfs, -np.inf)
        if isinstance(inventory, TiedPhones):
            sides = np.append(symbol(roots[:, 0], False), PAUSE)
            first = inventory.first_pdfs(np.stack([pdfs[:, 0], sides[left], sides[right]], 1))
            pdfs, is_first = np.stack([first, first + 1], 1), np.arange(len(never)) % 2 == 1
            weights = (
                np.where(is_first, never, 0),
                np.where(is_first, 0, never),
                np.zeros_like(never),
            )
            return cls(pdfs.reshape(edge + 1, edge, edge + 1, -1), *weights)
        if isinstance(inventory, TriphoneInventory):
            phones = (roots[:, 0] - inventory.silence_pdfs) // inventory.states
            sides = np.append(symbol(phones, False), UNKNOWN)
            contexts = (np.stack([x, sides[left], sides[right]], 1) for x in pdfs.T)
            pdfs = np.stack([*map(inventory.context_tree.pdfs, contexts)], 1)
        loops, leave = np.array(inventory.self_loops), never.copy()
        with np.errstate(divide="ignore"):
            stay, onward = np.log(loops), np.log1p(-loops)
        leave[pdfs[:, -1]] = onward[pdfs[:, -1]]
        return cls(pdfs.reshape(edge + 1, edge, edge + 1, -1), stay, onward, leave)


def alphabet(pronunciations: WordPronunciations, states: Mapping[str, list[int]]) -> list[str]:
    """The commonest letters of the words, among those with the usual number of ``states``."""
    counts = Counter(x for ways in pronunciations.values() for x in ways[0] if x in states)
    letters = [x for x, _ in counts.most_common() if unicodedata.category(x[0])[0] in "LM"]
    sizes = Counter(len(states[letter]) for letter in letters)
    usual = (letter for letter in letters if len(states[letter]) == sizes.most_common(1)[0][0])
    return sorted([*usual][:MOST_LETTERS])


class LetterModel:
    """An n-gram model of the ``letters`` within a word, from each word of a vocabulary once.

    New words are like rare ones, so how often a word is said does not count. The words numbered
    ``without`` are taken to be unknown. ``log_probs`` is (states, letters and the word's end).
    """

    def __init__(
        self, letters: Sequence[str], pronunciations: WordPronunciations, without: Collection[int]
    ) -> None:
        self.letters, self._numbers = letters, {x: number for number, x in enumerate(letters)}
        self.words: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self._written = []
        for number, (word, ways) in enumerate(pronunciations.items()):
            chain = tuple(self._numbers.get(letter, -1) for letter in ways[0])
            if number not in without and min(chain) >= 0 and not is_marker(word):
                self.words[chain].append(number)
                self._written.append(word.lower())
        sample = [*self.words][:: len(self.words) // _MOST_WORDS + 1]
        names = [*map(str, range(len(letters)))]
        model = estimate_ngram(([names[x] for x in chain] for chain in sample), _ORDER, names)
        automaton = model.automaton()
        self.start, (self.log_probs, self.successors) = automaton.start, _tables(automaton)

    def surprisal(self, letters: Sequence[str]) -> float:
        """-ln P(these letters, and then the word's end)."""
        state, total = self.start, 0.0
        for letter in letters:
            if (number := self._numbers.get(letter)) is None:
                state, total = 0, total + _STRANGE_LETTER
            else:
                total -= float(self.log_probs[state, number])
                state = self.successors[state, number]
        return total - float(self.log_probs[state, -1])

    def written(self, letters: Sequence[str]) -> str:
        """The word of these letters, with ß and the final sigma where the vocabulary has them."""
        word = " " + unicodedata.normalize("NFC", "".join(letters)) + " "
        for plain, other in _SAME_SOUND.items():
            if plain in word and other in self._text:
                word = re.sub(plain, self._commoner, word)
        return word[1:-1]

    @cached_property
    def _text(self) -> str:
        ways = (*_SAME_SOUND, *_SAME_SOUND.values())
        return f" {' '.join(word for word in self._written if any(x in word for x in ways))} "

    def _commoner(self, match: re.Match[str]) -> str:
        word, ways, (start, end) = match.string, (match[0], _SAME_SOUND[match[0]]), match.span()
        for before, after in _CONTEXTS:
            around = word[max(start - before, 0) : start], word[end : end + after]
            plain, other = (self._text.count(way.join(around)) for way in ways)
            if plain != other:
                return ways[other > plain]
        return ways[0]


def _tables(model: NgramAutomaton) -> tuple[NDArray, NDArray]:
    """By state: the log-probability of each letter and of the end, and the state after each."""
    shape = (len(model.endings), int(model.offsets[1]))
    log_probs, successors = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    listed = (np.repeat(np.arange(shape[0]), np.diff(model.offsets)), model.words)
    for _ in range(_ORDER):
        log_probs = log_probs[model.shorter] + model.backoffs[:, None]
        successors = successors[model.shorter]
        log_probs[listed], successors[listed] = model.log_probs, model.successors
    return np.column_stack([log_probs, model.endings]), successors
