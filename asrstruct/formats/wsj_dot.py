"""The Wall Street Journal corpus's detailed transcripts: ``.dot`` files of ``words (id)`` lines."""

from __future__ import annotations

import re
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines

_LINE = re.compile(r"(.*)\((\w{8})\)")
# Noises; the unsaid part of a broken word; and marks of deletion, error, stress and length. A
# backslash keeps a mark, as in \!EXCLAMATION-POINT.
_MARKUP = re.compile(r"(\\.)|\[[^]]*\]|\([^\s()]*\)|[<>*!:~]")
_SPOKEN = {"%PERCENT": "PERCENT", ".POINT": "POINT", "--DASH": "-DASH"}


def read_dot(path: Path) -> dict[str, tuple[tuple[str, ...], str]]:
    """Each utterance's words in upper case, and their ``file:line``, by its lower-case id."""
    found = {}
    for number, line in read_lines(path, latin1=True):
        if (match := _LINE.fullmatch(line)) is None:
            raise InputError(f"{path}:{number}: expected 'words (id)', found '{line[:80]}'")
        text = _MARKUP.sub(lambda mark: (mark[1] or "")[1:], match[1]).upper()
        words = (_SPOKEN.get(word, word) for word in text.split() if any(map(str.isalnum, word)))
        found[match[2].lower()] = tuple(words), f"{path}:{number}"
    return found
