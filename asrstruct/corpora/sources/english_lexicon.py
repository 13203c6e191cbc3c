"""CMUdict or the user's lexicon, with a guess for each word that it lacks."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from importlib import metadata
from pathlib import Path

from asrstruct.io.find_files import user_path
from asrstruct.text.g2p import LetterToSound
from asrstruct.text.lexicon import Lexicon, read_lexicon

_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_PART = re.compile(r"\d|[^\W\d_]+(?:'[^\W\d_]*)*\.?")


class GuessingLexicon(Lexicon):
    """A word is ``in`` it only if it is listed, but any with a known letter has a pronunciation.

    A word is first taken apart at its marks, as in ``"CLOSE-QUOTE``.
    """

    guesses = True

    @cached_property
    def _guess(self) -> LetterToSound:
        listed = self._pronunciations.items()
        return LetterToSound([(word, variants[0]) for word, variants in listed if "." not in word])

    @cached_property
    def _asked(self) -> dict[str, list[tuple[str, ...]]]:
        return {}

    def _part(self, part: str) -> tuple[str, ...]:
        part = _DIGITS[int(part)] if part.isdigit() else part
        keys = (part, part.rstrip("."))
        known = (pron for key in keys for pron in self._pronunciations.get(key, ()))
        return next(known, None) or self._guess(part) or self._spelled_out(part)

    def _spelled_out(self, part: str) -> tuple[str, ...]:
        names = (self._pronunciations.get(letter, [()])[0] for letter in part)
        return tuple(phone for name in names for phone in name)

    def pronunciations(self, word: str) -> list[tuple[str, ...]]:
        if word not in self._asked:
            variants = super().pronunciations(word)
            if not variants:
                plain = unicodedata.normalize("NFKD", word.casefold())
                plain = "".join(x for x in plain if not unicodedata.combining(x))
                guess = tuple(phone for part in _PART.findall(plain) for phone in self._part(part))
                variants = [guess] if guess else []
            self._asked[word] = variants
        return list(self._asked[word])

    def with_words(self, entries: Iterable[tuple[str, Sequence[str]]]) -> Lexicon:
        """The copy goes on guessing from the words that were first listed."""
        whole = super().with_words(entries)
        vars(whole)["_guess"] = self._guess
        return whole

    def __reduce__(self) -> tuple[type[Lexicon], tuple[object, ...]]:
        """Another process needs only the words that the run uses."""
        return Lexicon, ([(w, p) for w, prons in self._asked.items() for p in prons], self.path)


def _unstressed(path: str | Path | None) -> tuple[list[tuple[str, list[str]]], Path]:
    shipped = metadata.distribution("cmudict").locate_file("cmudict/data/cmudict.dict")
    listed = read_lexicon(Path(str(shipped)) if path is None else user_path(path))
    entries = [
        (word, [p[:-1] if p[-1] in "012" and p[0].isalpha() else p for p in phones])
        for word in listed.words
        for phones in listed.pronunciations(word)
    ]
    return entries, listed.path


def english_lexicon(path: str | Path | None) -> GuessingLexicon:
    """CMUdict, unless there is a ``path``. Marks of stress are dropped."""
    return GuessingLexicon(*_unstressed(path))


def listed_english_lexicon(path: str | Path | None) -> Lexicon:
    """As ``english_lexicon``, without guesses."""
    return Lexicon(*_unstressed(path))
