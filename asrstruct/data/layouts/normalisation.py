"""The words of written sentences, without the capitals and punctuation that are not spoken."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

from asrstruct.data.layouts.listing import Transcript
from asrstruct.text.lexicon import Lexicon

_APOSTROPHES = str.maketrans("\u2018\u2019\u2010\u2011", "''--", "\u00ad")
_BREAK = re.compile(
    r'[;!?"()\u2013\u2014\u2026\u201c-\u201e\u00ab\u00bb\u060c\u3001\u3002\uff01\uff0c\uff1f]'
    r"|--+|\.\.+|(?<!\d)[,:]|[,:](?!\d)"
)
_MARKER = re.compile(r"<[^<>]+>|\[[^][]+\]|\{[^{}]+\}|\+\+[^+]+\+\+|![A-Z_]+")
_SPOKEN = "%&#@"


def as_spoken(
    transcripts: Sequence[Transcript], lexicon: Lexicon | None = None
) -> tuple[list[Transcript], list[str]]:
    """The transcripts, and a note if any changed. Text that is all in capitals keeps them.

    Markers such as ``[noise]`` stay whole. So does a word that ``lexicon`` has only as written.
    """
    plain = [[part for word in t.words for part in _parts(word, lexicon)] for t in transcripts]
    letters = "".join(word for words in plain for word in words if not _MARKER.fullmatch(word))
    if not letters.isupper():
        plain = [[w if _MARKER.fullmatch(w) else w.lower() for w in words] for words in plain]
    spoken = [replace(t, words=tuple(words)) for t, words in zip(transcripts, plain, strict=True)]
    changed = [(old, new) for old, new in zip(transcripts, spoken, strict=True) if old != new]
    if not changed:
        return spoken, []
    old, new = (" ".join(transcript.words)[:60] for transcript in changed[0])
    return spoken, [
        f"Capitals and punctuation were removed from {len(changed)} of {len(spoken)} transcripts, "
        f"first at {changed[0][0].origin}: '{old}' became '{new}'."
    ]


def spoken_words(line: str, lexicon: Lexicon | None = None) -> list[str]:
    """The words of a line of running text, in lower case."""
    return [part.lower() for word in line.split() for part in _parts(word, lexicon)]


def _parts(word: str, lexicon: Lexicon | None) -> Iterator[str]:
    if word.isalnum():
        yield word
    elif _MARKER.fullmatch(marker := word.rstrip(".,;:!?")):
        yield marker
    else:
        parts = [*filter(None, map(_trimmed, _BREAK.split(word.translate(_APOSTROPHES))))]
        if parts and lexicon and word in lexicon and not all(part in lexicon for part in parts):
            parts = [word]
        yield from parts


def _trimmed(word: str) -> str:
    """Without punctuation at its ends, except the hyphen of a word that was broken off."""
    marks = "".join(c for c in {*word} if unicodedata.category(c)[0] == "P" and c not in _SPOKEN)
    return word.lstrip(marks).rstrip(marks.replace("-", ""))
