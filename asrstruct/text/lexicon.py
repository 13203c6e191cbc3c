"""Pronunciation lexicons in the forms of Kaldi, Sphinx and CMUdict."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.separated import below_header, with_spaces
from asrstruct.io.text import read_lines

_COMMENT = re.compile(r"^;;.*|(^|\s)#+(\s.*|$)")
VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")


class Lexicon:
    """Words and their pronunciations, looked up in any letter case.

    ``words`` holds each word once, as it was first spelled. Phones keep their case. One that
    ``guesses`` also gives pronunciations for words that are not in it.
    """

    guesses = False
    _added: frozenset[str] = frozenset()

    def __init__(self, entries: Iterable[tuple[str, Sequence[str]]], path: str | Path = "") -> None:
        self.path = Path(path)
        self.words: list[str] = []
        self._pronunciations: dict[str, list[tuple[str, ...]]] = {}
        for word, phones in entries:
            known = self._pronunciations.setdefault(word.casefold(), [])
            if not known:
                self.words.append(word)
            if tuple(phones) not in known:
                known.append(tuple(phones))

    def pronunciations(self, word: str) -> list[tuple[str, ...]]:
        """The word's distinct phone sequences in the file's order; none if it is unknown."""
        return list(self._pronunciations.get(word.casefold(), ()))

    def with_words(self, entries: Iterable[tuple[str, Sequence[str]]]) -> Lexicon:
        """A copy that also lists these new words."""
        added, whole = Lexicon(entries), object.__new__(type(self))
        whole.path, whole.words = self.path, self.words + added.words
        whole._pronunciations = self._pronunciations | added._pronunciations
        whole._added = self._added.union(added._pronunciations)
        return whole

    def is_added(self, word: str) -> bool:
        """Whether it came by ``with_words``."""
        return word.casefold() in self._added

    def __contains__(self, word: str) -> bool:
        return word.casefold() in self._pronunciations


def read_lexicon(path: str | Path, problems: list[str] | None = None) -> Lexicon:
    """Read ``word [probability] phone phone ...`` lines. Probabilities are dropped.

    Alternatives repeat the word or number it, as in ``WORD(2)``. A line that starts with ``;;`` is
    a comment, and so is what follows a lone ``#``. What is wrong is appended to ``problems`` if
    that is given, and raised as one ``InputError`` otherwise.
    """
    lines, unreadable = list[tuple[int, str]](), list[str]()
    try:
        for number, line in read_lines(path):
            if text := _COMMENT.sub("", line):
                lines.append((number, text))
    except InputError as error:
        unreadable = error.problems
    rows = [(number, line.split()) for number, line in with_spaces(lines, ";,") if line.strip()]
    rows = below_header(rows)

    # Where phones are themselves numbers, a bare "1" after the word is not a probability.
    numbered_phones = any(len(fields) > 2 and fields[-1].isdigit() for _, fields in rows)
    entries, found = [], []
    for number, (word, *phones) in rows:
        while phones and _NUMBER.fullmatch(phones[0]):
            if numbered_phones and phones[0].isdigit():
                break
            del phones[0]
        if phones:
            entries.append((VARIANT.sub("", word), phones))
        else:
            found.append(f"{path}:{number}: '{word}' has no phones; expected 'word phone ...'")
    found += unreadable
    if not rows and not found:
        found.append(f"{path}: the lexicon has no words")
    if problems is not None:
        problems += found
    elif found:
        raise InputError(found)
    return Lexicon(entries, path)
