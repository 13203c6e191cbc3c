"""Pronunciations for the training words that a lexicon lacks."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from asrstruct.text.case import caseless
from asrstruct.text.g2p import LetterToSound
from asrstruct.text.lexicon import Lexicon

SPOKEN_NOISE = "SPN"
"""The phone of a word that cannot be guessed, unless the lexicon has one for such words."""

_NOISE_WORDS = ("<spoken_noise>", "<unk>")
MARKER = re.compile(r"[<\[{].*[>\]}]|\+\+.*\+\+|![A-Z_]+")
_PART = re.compile(r"[^-_./]+")


class Transcribed(Protocol):
    """Words and the ``file:line`` that they come from."""

    @property
    def words(self) -> tuple[str, ...]: ...

    @property
    def origin(self) -> str: ...


@dataclass(frozen=True)
class UnlistedWord:
    """A word as first spelled, at ``origin``. One that ``is_noise`` could not be guessed."""

    word: str
    origin: str
    count: int
    phones: tuple[str, ...] = ()
    is_noise: bool = False


def unlisted_words(transcripts: Iterable[Transcribed], lexicon: Lexicon) -> list[UnlistedWord]:
    """The words that the lexicon lacks, commonest first, as yet without phones."""
    first: dict[str, tuple[str, str]] = {}
    counts: Counter[str] = Counter()
    for transcript in transcripts:
        for word in transcript.words:
            if word not in lexicon:
                first.setdefault(caseless(word), (word, transcript.origin))
                counts[caseless(word)] += 1
    return [UnlistedWord(*first[key], count) for key, count in counts.most_common()]


class _Guesser:
    """Takes a word apart at hyphens and dots. Each part is looked up, or else sounded out."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon

    @cached_property
    def _rules(self) -> LetterToSound:
        words = (w for w in self._lexicon.words if "." not in w and not MARKER.fullmatch(w))
        return LetterToSound([(caseless(w), self._lexicon.pronunciations(w)[0]) for w in words])

    def _letter(self, letter: str) -> str:
        """Itself if the lexicon has it. Otherwise punctuation is silent, and accents are lost."""
        if self._rules.knows(letter):
            return letter
        if unicodedata.category(letter).startswith(("P", "Cf")):
            return ""
        parts = unicodedata.normalize("NFKD", letter)
        return "".join(part for part in parts if not unicodedata.combining(part))

    def _part(self, part: str) -> tuple[str, ...]:
        if part not in self._lexicon:
            part = "".join(map(self._letter, part))
        if variants := self._lexicon.pronunciations(part):
            return variants[0]
        # A number is not said digit by digit, so it has no guess.
        can_guess = all(self._rules.knows(letter) and not letter.isdigit() for letter in part)
        return self._rules(part) if can_guess else ()

    def __call__(self, word: str) -> tuple[str, ...]:
        """No phones for a marker such as ``[laugh]``, or unless every part has some."""
        if MARKER.fullmatch(word):
            return ()
        if variants := self._lexicon.pronunciations(word):
            return variants[0]
        parts = [*map(self._part, _PART.findall(caseless(word).replace("\u2019", "'")))]
        return tuple(phone for part in parts for phone in part) if all(parts) else ()


def pronounced(transcripts: Iterable[Transcribed], lexicon: Lexicon) -> list[UnlistedWord]:
    """The words that the lexicon lacks, each with a guess or else the phone of spoken noise."""
    guess = _Guesser(lexicon)
    listed = (lexicon.pronunciations(word)[0] for word in _NOISE_WORDS if word in lexicon)
    noise = next(listed, (SPOKEN_NOISE,))
    guesses = ((new, guess(new.word)) for new in unlisted_words(transcripts, lexicon))
    return [replace(new, phones=phones or noise, is_noise=not phones) for new, phones in guesses]


def as_lexicon_text(words: Sequence[UnlistedWord]) -> str:
    """Lines that can be corrected and appended to the lexicon."""
    return "".join(
        f"{w.word} {' '.join(w.phones)}  # {'spoken noise' if w.is_noise else 'guessed'}, "
        f"{w.count} in training{f', first at {w.origin}' * bool(w.origin)}\n"
        for w in words
    )
