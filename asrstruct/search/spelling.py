"""Pronunciations and HMMs for words that an acoustic model was not given."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.hmm.pronunciations import graphemes
from asrstruct.data.unlisted_words import pronounced
from asrstruct.search.letter_model import LetterHmms, alphabet
from asrstruct.spaces.new_words import Variants
from asrstruct.text.case import caseless
from asrstruct.text.ctc_tokens import CtcTokens
from asrstruct.text.lexicon import Lexicon

_SAMPLE_WORDS = 200
_GUESSING_WORDS = 12_000  # that guesses are learned from; more would slow the start


class _Text(NamedTuple):
    words: tuple[str, ...]
    origin: str = ""


class Speller:
    """For the ``inventory`` of one model, whose words have these ``pronunciations``.

    A CTC model's ``tokens`` spell a new word, and so do the letters of a model that was trained
    without a lexicon. Otherwise its pronunciation is guessed from those of the known words.
    """

    def __init__(
        self, inventory: Inventory, pronunciations: WordPronunciations, tokens: CtcTokens | None
    ) -> None:
        self.inventory, self.pronunciations, self._tokens = inventory, pronunciations, tokens
        self._found: dict[str, Variants] = {}

    @cached_property
    def states(self) -> dict[str, list[int]]:
        """The pdfs of each phone that new words may have."""
        if self._tokens is None:
            return self.inventory.phone_states(self.pronunciations)
        pdfs = enumerate(self._tokens.outputs, self.inventory.silence_pdfs)
        return {token: [pdf] for pdf, token in pdfs}

    @cached_property
    def is_by_letters(self) -> bool:
        if self._tokens is not None:
            return self._tokens.units != "phones"
        sample = islice(self.pronunciations.items(), _SAMPLE_WORDS)
        return all(tuple(variants[0]) == graphemes(word) for word, variants in sample)

    @cached_property
    def letters(self) -> list[str]:
        """Those with which a model that was trained without a lexicon spells by itself."""
        return alphabet(self.pronunciations, self.states)

    @cached_property
    def letter_hmms(self) -> LetterHmms:
        return LetterHmms.of(self.inventory, [self.states[letter] for letter in self.letters])

    def _guesses(self, words: Sequence[str]) -> dict[str, Sequence[Sequence[str]]]:
        if self.is_by_letters:
            return {w: self._tokens.spell(w) if self._tokens else [graphemes(w)] for w in words}
        parts = {part for word in words for part in re.split(r"[-_./]", caseless(word))}
        stride = len(self.pronunciations) // (_GUESSING_WORDS + 1) + 1
        lexicon = Lexicon(
            (word, variants[0])
            for number, (word, variants) in enumerate(self.pronunciations.items())
            if number % stride == 0 or caseless(word) in parts
        )
        guesses = pronounced([_Text(tuple(words))], lexicon)
        phones = {caseless(guess.word): [guess.phones] for guess in guesses if not guess.is_noise}
        return {word: phones.get(caseless(word), []) for word in words}

    def pronounce(self, words: Sequence[str]) -> list[Variants]:
        """Those of words outside the vocabulary, maybe none. One call for many is the fastest."""
        if new := [word for word in words if word not in self._found]:
            for word, variants in self._guesses(new).items():
                usable = (v for v in variants if all(phone in self.states for phone in v))
                self._found[word] = tuple(map(tuple, usable))
        return [self._found[word] for word in words]

    def extended(self, words: Sequence[str], variants: Sequence[Variants]) -> Inventory:
        """The inventory with these words after its own."""
        return self.inventory.plus(self.inventory.of_other_words(words, variants, self.states))
