"""What the outputs of a CTC model stand for: words as tokens, and tokens as words."""

from __future__ import annotations

import base64
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

from asrstruct.errors import InputError

UNITS = ("letters", "subwords", "phones")
WORD_START, CONTINUATION = "\u2581", "##"
_SPECIAL = re.compile(r"<.+>|\[.+\]|#\d+")
_SPOKEN_MARKS = "%&#@/[]{}"
_MOST_SPELLINGS = 3
Spelling = tuple[str, ...]


def is_unspoken(character: str) -> bool:
    """Whether it is an accent, an invisible character or punctuation that has no sound."""
    is_mark = unicodedata.category(character).startswith(("P", "Cf"))
    return (is_mark and character not in _SPOKEN_MARKS) or unicodedata.combining(character) > 0


class SpokenWord(NamedTuple):
    """A word, the frame of its first token, and the frame after its last."""

    word: str
    start: int
    end: int


@dataclass(frozen=True)
class CtcTokens:
    """``tokens`` names each output. It is empty for those that are no part of any word.

    ``mark`` is SentencePiece's sign on the first piece of a word, or WordPiece's on the others, or
    empty. ``tokenizer`` is the model's own: the JSON of the tokenizers library, or a SentencePiece
    model in base 64. Without it, a word is spelled in its few shortest ways.
    """

    tokens: list[str]
    blank: int
    delimiter: int | None = None
    units: str = "letters"
    mark: str = ""
    tokenizer: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.units not in UNITS or self.mark not in ("", WORD_START, CONTINUATION):
            raise InputError(f"a CTC model has no {self.units} with the mark '{self.mark}'")
        if not all(0 <= output < len(self.tokens) for output in (self.blank, self.delimiter or 0)):
            raise InputError(f"the blank or the delimiter is not among {len(self.tokens)} outputs")

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        blank: int,
        delimiter: int | None = None,
        units: str | None = None,
        tokenizer: str = "",
    ) -> CtcTokens:
        """From the outputs' names, which show the ``units`` if those are not given."""
        tokens = ["" if _SPECIAL.fullmatch(name) else name for name in names]
        tokens = ["" if i in (blank, delimiter) else token for i, token in enumerate(tokens)]
        ordinary = [token for token in tokens if token]
        marks = (m for m in (WORD_START, CONTINUATION) if any(t.startswith(m) for t in ordinary))
        mark = next(marks, "") if units != "phones" else ""
        are_long = 2 * sum(len(token) > 1 for token in ordinary) > len(ordinary)
        units = "subwords" if mark else units or ("phones" if are_long else "letters")
        tokenizer = tokenizer if units == "subwords" else ""
        return cls(tokens, blank, None if mark else delimiter, units, mark, tokenizer)

    def described(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        return self.described()

    @cached_property
    def outputs(self) -> dict[str, int]:
        """The output of each token that words are made of, in the order of their pdfs."""
        return dict(sorted({t: i for i, t in reversed([*enumerate(self.tokens)]) if t}.items()))

    @property
    def columns(self) -> list[int]:
        """The output of each pdf: the blank, the delimiter if there is one, then ``outputs``."""
        delimiter = [] if self.delimiter is None else [self.delimiter]
        return [self.blank, *delimiter, *self.outputs.values()]

    def text(self, token: str) -> str:
        """What a token adds to its word."""
        return token.removeprefix(self.mark)

    def starts_word(self, token: str) -> bool:
        """Whether a new word begins with it, even where no delimiter came before."""
        if not self.mark:
            return self.units == "phones" and self.delimiter is None
        return token.startswith(self.mark) == (self.mark == WORD_START)

    def words(self, path: Iterable[int]) -> list[SpokenWord]:
        """The words of one output for each frame. Phones are not words, and come out as phones."""
        found, is_open, last, end = list[SpokenWord](), False, "", 0
        for output, run in itertools.groupby(path):
            start, end = end, end + len([*run])
            if token := self.tokens[output]:
                # WordPiece's tokenizers make three words of "it's".
                is_joined = self.mark == CONTINUATION and "'" in (token, last)
                last = token
                if is_open and (is_joined or not self.starts_word(token)):
                    found[-1] = SpokenWord(found[-1].word + self.text(token), found[-1].start, end)
                else:
                    found.append(SpokenWord(self.text(token), start, end))
            is_open = bool(token) or (is_open and output != self.delimiter)
        return [word for word in found if word.word]

    def spell(self, word: str) -> list[Spelling]:
        """The ways in which the model would write a word; none for phones, or if it cannot.

        Case is ignored, and so are the accents and the punctuation that the model lacks.
        """
        if self.units == "phones" or not (text := self._in_its_characters(word)):
            return []
        if self.units == "letters":
            return [tuple(self._characters[letter] for letter in text)]
        cases = [text, text.capitalize(), *[word] * (word.lower() == text), text.upper()]
        forms = [form for form in dict.fromkeys(cases) if self._written.issuperset(form)]
        own = [tuple(self._encode(form)) for form in forms] if self.tokenizer else []
        ways = [way for way in own if way and all(piece in self.outputs for piece in way)]
        ways = ways or [way for form in forms for way in self._shortest(form)]
        return sorted(dict.fromkeys(ways), key=len)[:_MOST_SPELLINGS]

    def listed(self, entry: Sequence[str]) -> list[Spelling]:
        """A lexicon's entry in these tokens, if it is written in them or in single letters.

        Phones are matched as they are or, failing that, in any case and without stress.
        """
        if self.units != "phones" and all(len(letter) == 1 for letter in entry):
            return self.spell("".join(entry))
        stress = "012" if self.units == "phones" else ""
        forms = ((name, name.lower(), name.lower().rstrip(stress)) for name in entry)
        known = [next(filter(None, map(self._any_case.get, names)), "") for names in forms]
        return [tuple(known)] if all(known) else []

    @cached_property
    def _any_case(self) -> dict[str, str]:
        return {token.lower(): token for token in self.outputs} | {t: t for t in self.outputs}

    @cached_property
    def _written(self) -> set[str]:
        texts = map(self.text, self.outputs)
        return {x for text in texts if self.units == "subwords" or len(text) == 1 for x in text}

    @cached_property
    def _characters(self) -> dict[str, str]:
        return {character.lower(): character for character in sorted(self._written)}

    def _in_its_characters(self, word: str) -> str:
        """In lower case; empty if the model lacks a character that is spoken."""
        kept = []
        for character in unicodedata.normalize("NFC", word).lower().replace("\u2019", "'"):
            parts = character
            if character not in self._characters:
                parts = unicodedata.normalize("NFKD", character.casefold())
            for part in parts:
                if part in self._characters:
                    kept.append(part)
                elif not is_unspoken(part):
                    return ""
        return "".join(kept)

    def _shortest(self, text: str) -> list[Spelling]:
        """Fewest pieces first, then earliest in the list, where tokenizers put the commonest."""
        text = WORD_START * (self.mark == WORD_START) + text
        ways: list[list[tuple[int, float, Spelling]]] = [[(0, 0.0, ())]]
        for end in range(1, len(text) + 1):
            longer = []
            for start in range(end):
                piece = CONTINUATION * (self.mark == CONTINUATION and start > 0) + text[start:end]
                if piece in self.outputs:
                    cost = math.log1p(self.outputs[piece])
                    longer += [(n + 1, c + cost, (*way, piece)) for n, c, way in ways[start]]
            ways.append(sorted(longer)[:_MOST_SPELLINGS])
        return [way for _, _, way in ways[-1]]

    @cached_property
    def _encode(self) -> Callable[[str], list[str]]:
        return load_tokenizer(self.tokenizer)


def load_tokenizer(stored: str) -> Callable[[str], list[str]]:
    """A word's pieces, by ``CtcTokens.tokenizer``. Neither form holds code."""
    try:
        if stored.startswith("{"):
            from tokenizers import Tokenizer

            tokenizer = Tokenizer.from_str(stored)
            tokenizer.no_padding()
            tokenizer.no_truncation()
            return lambda word: tokenizer.encode(word, add_special_tokens=False).tokens
        from sentencepiece import SentencePieceProcessor  # type: ignore

        return SentencePieceProcessor(model_proto=base64.b64decode(stored)).encode_as_pieces
    except ImportError as error:
        raise InputError(f"the tokenizer needs a package: pip install {error.name}") from None
    except Exception as error:  # the tokenizers library raises nothing narrower
        raise InputError(f"the tokenizer cannot be read: {error}") from None
