"""Pronunciation lexicons in the forms of Kaldi, HTK, Sphinx, the Montreal aligner and WikiPron."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text.case import Casing
from asrstruct.text.lexicon_lines import lexicon_entries

_COMMENT = re.compile(r"^;;.*|(^|\s)#+(\s.*|$)")
VARIANT = re.compile(r"(?<=.)\(\d+\)$")


class Lexicon:
    """Words and their pronunciations, looked up in any letter case.

    ``words`` holds each word once, as it was first spelled. An entry of several words can be
    looked up, but is not among them. Phones keep their case. A lexicon that ``guesses`` also gives
    pronunciations for words that are not in it.
    """

    guesses = False
    _added: frozenset[str] = frozenset()

    def __init__(self, entries: Iterable[tuple[str, Sequence[str]]], path: str | Path = "") -> None:
        self.path = Path(path)
        self.words: list[str] = []
        self._pronunciations: dict[str, list[tuple[str, ...]]] = {}
        entries = [*entries]
        self._casing = Casing(word for word, _ in entries)
        for word, phones in entries:
            known = self._pronunciations.setdefault(self._casing.key(word), [])
            if not known and " " not in word:
                self.words.append(word)
            if tuple(phones) not in known:
                known.append(tuple(phones))

    def pronunciations(self, word: str) -> list[tuple[str, ...]]:
        """The word's distinct phone sequences in the file's order; none if it is unknown."""
        return list(self._pronunciations.get(self._casing.listed(word), ()))

    def with_words(self, entries: Iterable[tuple[str, Sequence[str]]]) -> Lexicon:
        """A copy that also lists these new words."""
        added, whole = Lexicon(entries), object.__new__(type(self))
        whole._casing = Casing([*self.words, *added.words], self._casing)
        new = {whole._casing.key(word): added.pronunciations(word) for word in added.words}
        whole.path, whole.words = self.path, self.words + added.words
        whole._pronunciations = self._pronunciations | new
        whole._added = self._added.union(new)
        return whole

    def is_added(self, word: str) -> bool:
        """Whether it came by ``with_words``."""
        return self._casing.listed(word) in self._added

    def __contains__(self, word: object) -> bool:
        return isinstance(word, str) and self._casing.listed(word) in self._pronunciations


def read_lexicon(path: str | Path, problems: list[str] | None = None) -> Lexicon:
    """Read ``word phone phone ...`` lines, without any output symbols and probabilities.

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
    rows, entries, found = lexicon_entries(lines), [], []
    for number, word, phones in rows:
        if phones:
            entries.append((VARIANT.sub("", word), phones))
        elif phones is not None:
            found.append(f"{path}:{number}: '{word}' has no phones; expected 'word phone ...'")
    found += unreadable
    if not entries and not found:
        found.append(f"{path}: the lexicon has no words")
    if problems is not None:
        problems += found
    elif found:
        raise InputError(found)
    return Lexicon(entries, path)
