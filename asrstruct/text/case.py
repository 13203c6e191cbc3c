"""Letter case by each language's rules."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

_DOTLESS, _DOTTED, _DOT = "\u0131", "\u0130", "\u0307"
_SHARP_S = re.compile("[\u00df\u1e9e]")
# A dotted capital that opens a word shows nothing, since other languages have Turkish names.
_TURKISH = re.compile(f"[{_DOTLESS}\u011f\u011e]|.{_DOTTED}")
_LEAST_TURKISH_SHARE = 0.15  # of the different words; in Turkish it is about a half
_ENGLISH_I = re.compile(r"I('\w+)?")
_GREEK_ACCENTS = re.compile("(?<=[\u0391-\u03a9])[\u0300\u0301\u0313\u0314\u0342]+")


def caseless(word: str) -> str:
    """What is the same in a word's spellings with small and capital letters, in any language.

    Unlike ``str.casefold``, it keeps ß apart from ss, and makes a plain i of a dotted capital.
    """
    if word.isascii():
        return word.lower()
    return "\u00df".join(map(str.casefold, _SHARP_S.split(word))).replace("i" + _DOT, "i")


class Casing:
    """The rules of case that the ``words`` of one text show.

    In Turkish and Azerbaijani, I is the capital of the dotless i. Capitals can also hide how a word
    is spelled: SS stands for ß too, and Greek loses its accents. The other words then settle it.
    """

    def __init__(self, words: Iterable[str], rules: Casing | None = None) -> None:
        """The language is that of ``rules``, if those are given."""
        self._words = [*dict.fromkeys(words)]
        others = [word for word in self._words if not word.isascii()]
        self._is_ascii = not others
        turkish = sum(_TURKISH.search(word) is not None for word in others)
        self.is_turkish: bool = turkish > _LEAST_TURKISH_SHARE * len(self._words)
        # A program that knows no Turkish writes I for both letters.
        self._dots_capitals: bool = self.is_turkish and any(_DOTTED in word for word in others)
        if rules is not None:
            self.is_turkish, self._dots_capitals = rules.is_turkish, rules._dots_capitals

    def key(self, word: str) -> str:
        """``caseless``, in this language."""
        return caseless(self._undotted(word))

    def listed(self, word: str) -> str:
        """The ``key`` of the text's word that this one is, in whatever case; or else its own."""
        key = self.key(word)
        if (self._is_ascii and word.isascii()) or key in self._keys:
            return key
        return next(map(self.key, self._twins(word)), key)

    def lower(self, word: str) -> str:
        if word.islower() or (self._is_ascii and word.isascii() and not self.is_turkish):
            return word.lower()
        small, twins = self._lowered(word), self._twins(word)
        clear = [x for x in twins if x.islower()] or [x for x in twins if not x.isupper()]
        ways = [*map(self._lowered, clear)]
        return small if small in ways or not ways else ways[0]

    def _lowered(self, word: str) -> str:
        return self._undotted(word).replace(_DOTTED, "i").lower()

    def _undotted(self, word: str) -> str:
        if self.is_turkish and "I" in word and not _ENGLISH_I.fullmatch(word):
            return word.replace("I", _DOTLESS)
        return word

    def _capitals(self, word: str) -> str:
        word = word.replace("i", _DOTTED) if self._dots_capitals else word
        if word.isascii():
            return word.upper()
        parts = unicodedata.normalize("NFD", word.replace("\u1e9e", "SS").upper())
        return _GREEK_ACCENTS.sub("", parts)

    def _twins(self, word: str) -> list[str]:
        """The text's words that differ from this one only in what capitals can hide."""

        def is_twin(other: str) -> bool:
            if _SHARP_S.search(word if word.isupper() else other if other.isupper() else ""):
                return caseless(word) == caseless(other)
            undotted = {caseless(one.replace("I", _DOTLESS)) for one in (word, other)}
            is_same = caseless(word) == caseless(other) or len(undotted) == 1
            return is_same or word.isupper() != other.isupper()

        return [*filter(is_twin, self._by_capitals.get(self._capitals(word), ()))]

    @cached_property
    def _keys(self) -> set[str]:
        return {*map(self.key, self._words)}

    @cached_property
    def _by_capitals(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for word in self._words:
            found[self._capitals(word)].append(word)
        return dict(found)
