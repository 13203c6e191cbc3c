"""Word lists: the first field of each line, so that a lexicon or a symbol table also serves."""

from __future__ import annotations

import re
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.separated import below_header, with_spaces
from asrstruct.io.text import read_lines
from asrstruct.text.case import caseless
from asrstruct.text.lexicon import VARIANT

# Comments, Kaldi's disambiguation symbols, and markers that are not spoken.
_NO_WORD = re.compile(r";;.*|#+\d*|</?s>|<eps>|<unk>", re.IGNORECASE)


def read_word_list(path: str | Path) -> list[str]:
    """Each word once, whatever its letter case, as it was first spelled."""
    words: dict[str, str] = {}
    rows = [(number, line.split()) for number, line in with_spaces(read_lines(path), ";,")]
    for _, fields in below_header(rows):
        word = VARIANT.sub("", fields[0])
        if not _NO_WORD.fullmatch(word):
            words.setdefault(caseless(word), word)
    if not words:
        raise InputError(f"{path}: has no words; expected one at the start of each line")
    return list(words.values())
