"""Words as strings of phones or letters."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection

from asrstruct.text.lexicon import Lexicon

_UNSPOKEN = "'-._"


def graphemes(word: str) -> tuple[str, ...]:
    """A word's letters in any script, without case, punctuation or invisible characters.

    An accent stays with its letter where Unicode has the pair. Hangul syllables come apart.
    """
    letters = [
        part
        for letter in unicodedata.normalize("NFC", word.casefold())
        for part in (unicodedata.normalize("NFD", letter) if "가" <= letter <= "힣" else letter)
    ]
    spoken = (x for x in letters if not unicodedata.category(x).startswith(("P", "Cf")))
    return tuple(spoken) or tuple(letters)


class Pronouncer:
    """A word's pronunciations, maybe none: by the lexicon or, without one, by letters.

    With an ``alphabet``, which is a pretrained model's, every pronunciation is in it: letters are
    matched in any case and, failing that, without their accents. A lexicon's entry then counts
    only if it is written in that alphabet.
    """

    def __init__(self, lexicon: Lexicon | None, alphabet: Collection[str] = ()) -> None:
        self.lexicon, self.alphabet = lexicon, set(alphabet)
        self._letters = {letter.lower(): letter for letter in sorted(alphabet)}

    def __call__(self, word: str) -> list[tuple[str, ...]]:
        listed = self.lexicon.pronunciations(word) if self.lexicon is not None else []
        if self.alphabet:
            known = [phones for phones in listed if all(p.lower() in self._letters for p in phones)]
            variants = [tuple(self._letters[p.lower()] for p in phones) for phones in known]
            return variants or self._in_alphabet(word)
        if self.lexicon is not None:
            return listed
        return [graphemes(word)]

    def _in_alphabet(self, word: str) -> list[tuple[str, ...]]:
        letters = []
        for character in word.lower().replace("\u2019", "'"):
            parts = character
            if character not in self._letters:
                parts = unicodedata.normalize("NFKD", character.casefold())
            for part in parts:
                if part in self._letters:
                    letters.append(self._letters[part])
                elif part not in _UNSPOKEN and not unicodedata.combining(part):
                    return []
        return [tuple(letters)] if letters else []
