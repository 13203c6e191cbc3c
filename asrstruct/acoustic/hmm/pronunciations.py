"""Words as strings of phones or letters."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection

from asrstruct.text.ctc_tokens import CtcTokens
from asrstruct.text.lexicon import Lexicon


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

    With an ``alphabet``, which is a CTC model's tokens or just its letters, every pronunciation is
    in it. A lexicon's entry then counts only if it can be written so, and other words are spelled.
    """

    def __init__(self, lexicon: Lexicon | None, alphabet: CtcTokens | Collection[str] = ()) -> None:
        self.lexicon = lexicon
        self.tokens = alphabet if isinstance(alphabet, CtcTokens) else None
        if alphabet and not isinstance(alphabet, CtcTokens):
            self.tokens = CtcTokens.of(["", *alphabet], blank=0)
        self.alphabet = set(self.tokens.outputs if self.tokens else ())

    def __call__(self, word: str) -> list[tuple[str, ...]]:
        listed = self.lexicon.pronunciations(word) if self.lexicon is not None else []
        if self.tokens is not None:
            ways = dict.fromkeys(way for entry in listed for way in self.tokens.listed(entry))
            return [*ways] or self.tokens.spell(word)
        if self.lexicon is not None:
            return listed
        return [graphemes(word)]
