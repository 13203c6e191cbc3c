"""The Wall Street Journal corpus's detailed transcripts: ``.dot`` files of ``words (id)`` lines."""

from __future__ import annotations

import logging
import re
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines

_logger = logging.getLogger(__name__)
_LINE = re.compile(r"(.*)\(\s*(\w{8})\s*\)")
# Noises; the unsaid part of a broken word; and marks of deletion, error, stress and length. A
# backslash keeps a mark, as in \!EXCLAMATION-POINT.
_MARKUP = re.compile(r"(\\.)|\[[^][]*\]|\([^\s()]*\)|[<>*!:~]")
_SPOKEN = {"%PERCENT": "PERCENT", ".POINT": "POINT", "--DASH": "-DASH"}


def read_dot(path: Path) -> dict[str, tuple[tuple[str, ...], str]]:
    """Each utterance's words in upper case, and their ``file:line``, by its lower-case id."""
    found: dict[str, tuple[tuple[str, ...], str]] = {}
    for number, line in read_lines(path, latin1=True):
        if (match := _LINE.fullmatch(line)) is None:
            raise InputError(f"{path}:{number}: expected 'words (id)', found '{line[:80]}'")
        text = _MARKUP.sub(lambda mark: (mark[1] or "")[1:], match[1]).upper()
        words = (_SPOKEN.get(word, word) for word in text.split() if any(map(str.isalnum, word)))
        if (key := match[2].lower()) in found:
            _logger.warning("%s:%d: replaces %s of %s", path, number, key, found[key][1])
        found[key] = tuple(words), f"{path}:{number}"
    return found
