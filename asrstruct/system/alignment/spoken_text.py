"""A written text as the words that are said, each with an HMM where one can be made."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.data.unlisted_words import SPOKEN_NOISE
from asrstruct.search.spelling import Speller
from asrstruct.text.case import caseless
from asrstruct.text.ctc_tokens import CtcTokens
from asrstruct.text.lexicon import Lexicon
from asrstruct.text.normalisation import in_one_case, is_marker, unpunctuated

_JOINS = re.compile(r"[-_/]")


@dataclass(frozen=True)
class SpokenText:
    """``written[w]`` is said as the words ``spoken[w]``.

    Those that can be pronounced are the ``units``, which are words of ``inventory``. Unit u is part
    of ``written[owners[u]]``. The others, such as numbers and markers, match any speech:
    ``wildcards`` lists the (written word, spoken word) of those before each unit, and at the end.
    ``guessed`` holds the words of ``inventory`` whose pronunciations are guesses.
    """

    written: Sequence[str]
    spoken: Sequence[tuple[str, ...]]
    inventory: Inventory
    pronunciations: WordPronunciations
    units: NDArray
    owners: NDArray
    wildcards: Mapping[int, Sequence[tuple[int, str]]]
    guessed: frozenset[int]


class Pronouncing:
    """Looks a word up among the model's, then in ``lexicon``, and else spells or guesses it."""

    def __init__(
        self,
        inventory: Inventory,
        pronunciations: WordPronunciations,
        tokens: CtcTokens | None,
        lexicon: Lexicon | None,
    ) -> None:
        self._speller, self._lexicon = Speller(inventory, pronunciations, tokens), lexicon
        self._inventory, self._pronunciations = inventory, pronunciations

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """Without the words that training took for noise, which are better matched by anything."""
        return {
            caseless(word): number
            for number, word in enumerate(self._inventory.words)
            if [*map(tuple, self._pronunciations.get(word, ()))] != [(SPOKEN_NOISE,)]
        }

    @cached_property
    def _known(self) -> Lexicon:
        listed = self._lexicon.words if self._lexicon else []
        return Lexicon((word, ()) for word in (*self._inventory.words, *listed))

    def _listed(self, word: str) -> tuple[tuple[str, ...], ...]:
        variants = self._lexicon.pronunciations(word) if self._lexicon else []
        return tuple(v for v in variants if all(phone in self._speller.states for phone in v))

    def _parts(self, word: str) -> Iterator[str]:
        if caseless(word) in self._numbers or self._listed(word) or is_marker(word):
            yield caseless(word)
        else:
            yield from (caseless(part) for part in _JOINS.split(word) if part)

    def _new(self, words: Sequence[str]) -> dict[str, Sequence[Sequence[str]]]:
        found = {word: self._listed(word) for word in words}
        unlisted = [
            word
            for word, variants in found.items()
            if not variants and not is_marker(word) and not any(map(str.isdigit, word))
        ]
        found |= zip(unlisted, self._speller.pronounce(unlisted), strict=True)
        return {word: variants for word, variants in found.items() if variants}

    def __call__(self, written: Sequence[str]) -> SpokenText:
        spoken = [*map(tuple, in_one_case(unpunctuated(written, self._known)))]
        parts = [(w, x) for w, own in enumerate(spoken) for one in own for x in self._parts(one)]
        distinct = dict.fromkeys(part for _, part in parts)
        known = [word for word in distinct if word in self._numbers]
        new = self._new([word for word in distinct if word not in self._numbers])
        inventory = self._inventory.only([self._numbers[word] for word in known])
        own = self._pronunciations
        pronunciations = {word: own[word] for word in inventory.words if word in own} | new
        if new:
            added = self._inventory.of_other_words([*new], [*new.values()], self._speller.states)
            inventory = inventory.plus(added) if known else added
        numbers = {word: number for number, word in enumerate([*known, *new])}
        units, wildcards = list[tuple[int, int]](), dict[int, list[tuple[int, str]]]()
        for owner, part in parts:
            if part in numbers:
                units.append((numbers[part], owner))
            else:
                wildcards.setdefault(len(units), []).append((owner, part))
        columns = np.array(units, np.int64).reshape(-1, 2).T
        guesses = () if not new or self._speller.is_by_letters else new
        guessed = frozenset(numbers[word] for word in guesses if not self._listed(word))
        return SpokenText(
            written, spoken, inventory, pronunciations, columns[0], columns[1], wildcards, guessed
        )
