"""The words of written sentences, without the capitals and punctuation that are not spoken.

Training, alignment, scoring and the estimation of language models all normalise text here.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain

from asrstruct.text.case import Casing

_MARKER = re.compile(r"<[^<>]+>|\[[^][]+\]|\{[^{}]+\}|\+\+[^+]+\+\+|![A-Z_]+")
# Brackets around up to eight words, which may touch other words. "a < b > c" has none.
_FEW = r"[^][<>{}\s]+(?: [^][<>{}\s]+){0,7}"
_BRACKETED = re.compile(rf"(<{_FEW}>|\[ ?{_FEW} ?\]|\{{{_FEW}\}})")
_BREAK = re.compile(r'[ ;!?"()|]|--+|\.\.+|(?<!\d)[,:]|[,:](?!\d)|>>+|<<+')
_HEBREW_QUOTE = re.compile('(?<=[\u05d0-\u05ea])"(?=[\u05d0-\u05ea])')  # within an abbreviation
_ACCENT_AS_APOSTROPHE = re.compile(r"(?<=\w)[`\u00b4](?=\w)")
_SPOKEN = "%&#@\u2030\u05f3"  # the last is Hebrew's geresh, which changes a letter's sound
_REPLACED = {
    **dict.fromkeys("\u2018\u2019\uff07", "'"),
    **dict.fromkeys("\u2010\u2011\u05be\u058a", "-"),
    **dict(zip("\u066a\uff05\uff06\uff03\uff20\u066b\u066c", "%%&#@.,", strict=True)),
    # Arabic's stroke of elongation, and Armenian's marks of tone, lie within words.
    **dict.fromkeys("\u0640\u055b\u055c\u055e", ""),
    **dict.fromkeys("\u2669\u266a\u266b\u266c\uff5e\uff5c\u00b4`", " "),
}
_JOINERS = "\u200c\u200d\u180e"  # part of the spelling in Persian, Indic scripts and Mongolian
_INNER = "\u00b7\u05f4"  # Catalan's middle dot, and Hebrew's mark of an abbreviation
_SENTENCE_MARK = re.compile(r'\w[,;:!?"]+[.)]*(?: |$)|\w\w[.]$|\.\.\.| [,.;:!?](?: |$)')


def is_marker(word: str) -> bool:
    """Whether it names a noise or a gap, as ``[noise]`` and ``<unk>`` do."""
    return _MARKER.fullmatch(word) is not None


def is_prose(lines: Iterable[str]) -> bool:
    """Whether any line is punctuated as sentences are, or has a marker of several words.

    Otherwise the marks in words such as ``'em``, ``a.`` and ``,comma`` are meant.
    """
    for line in lines:
        if _SENTENCE_MARK.search(line) or any(" " in x for x in _BRACKETED.findall(line)):
            return True
        if not line.isascii() and any(_plain(c) != c for c in {*line} if not c.isascii()):
            return True
    return False


def unpunctuated(words: Sequence[str], lexicon: Container[str] | None = None) -> list[list[str]]:
    """For each written word, those that are spoken for it: none, one or several. Case is kept.

    Markers stay whole. One of several words, such as ``[door slams]``, becomes ``[door_slams]``
    at the first of them. A word that ``lexicon`` has only as written keeps its punctuation.
    """
    found, at = [list[str]() for _ in words], 0
    for number, text in enumerate(_BRACKETED.split(" ".join("".join(w.split()) for w in words))):
        if number % 2:
            found[at].append(text[0] + "_".join(text[1:-1].split()) + text[-1])
        else:
            for place, word in enumerate(text.split(" "), at):
                if word:
                    found[place] += _parts(word, lexicon)
        at += text.count(" ")
    return found


def one_case(text: Iterable[str]) -> Callable[[str], str]:
    """What puts a word of this text in small letters, unless it is a marker.

    A text that is all in capitals keeps them, except in Turkish, where later steps would misread I.
    """
    words = [word for word in dict.fromkeys(text) if not is_marker(word)]
    casing = Casing(words)
    keeps_capitals = "".join(words).isupper() and not casing.is_turkish
    return lambda word: word if keeps_capitals or is_marker(word) else casing.lower(word)


def in_one_case(sentences: Sequence[Sequence[str]]) -> list[list[str]]:
    case = cache(one_case(chain.from_iterable(sentences)))
    return [[*map(case, sentence)] for sentence in sentences]


def normalised(
    sentences: Iterable[Sequence[str]], lexicon: Container[str] | None = None
) -> list[list[str]]:
    """The spoken words of all the sentences of one text, which together show its language."""
    return in_one_case([[*chain(*unpunctuated(words, lexicon))] for words in sentences])


def spoken_words(line: str, lexicon: Container[str] | None = None) -> list[str]:
    """The words of one line of running text, in small letters."""
    words = [*chain(*unpunctuated(line.split(), lexicon))]
    return [*map(str.lower if line.isascii() else Casing(words).lower, words)]


@cache
def _plain(character: str) -> str:
    """What stands for a character. Punctuation outside ASCII divides words, in every script."""
    if character in _REPLACED:
        return _REPLACED[character]
    if character.isascii() or character in _SPOKEN + _JOINERS + _INNER:
        return character
    kind = unicodedata.category(character)
    return "" if kind == "Cf" else " " if kind[0] == "P" else character


def _parts(word: str, lexicon: Container[str] | None) -> Iterator[str]:
    if word.isalnum() and "\u0640" not in word:
        yield word
    elif is_marker(marker := word.rstrip(".,;:!?")):
        yield marker
    else:
        plain = _ACCENT_AS_APOSTROPHE.sub("'", _HEBREW_QUOTE.sub("\u05f4", word))
        parts = [*filter(None, map(_trimmed, _BREAK.split("".join(map(_plain, plain)))))]
        if parts and lexicon and word in lexicon and not all(part in lexicon for part in parts):
            parts = [word]
        yield from parts


def _trimmed(word: str) -> str:
    """Without punctuation at its ends, except the hyphen of a word that was broken off."""
    marks = "".join(c for c in {*word} if unicodedata.category(c)[0] == "P" and c not in _SPOKEN)
    marks += "~\u200c"
    return word.lstrip(marks).rstrip(marks.replace("-", ""))
