"""What the fields of a lexicon's lines are. The whole file decides, since one line cannot.

A line is a word, maybe HTK's output symbol in brackets, maybe probabilities, and phones. Phones may
be digits, and in a file of tab-separated columns a word may hold spaces.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from asrstruct.io.separated import below_header, with_spaces
from asrstruct.text.htk_strings import unescaped_bytes

_NUMBER = re.compile(r"[-+]?(\d+([.,\uff0e]\d*)?|\.\d+)([eE][-+]?\d+)?")
_OUTPUT_SYMBOL = re.compile(r"\[[^][]*\](\s+|$)")
_HTK_WORD = re.compile(r"""\\['"]|.*\\[0-3][0-7]{2}""")
_QUOTED = re.compile(r'"((?:\\.|[^"\\])+)"(?=\s)')
_ALL_QUOTED = re.compile(r'"[^\t]+"(\t"[^\t]*")+')
_CERTAINTIES = ("0", "1")  # the probabilities that can be written without a point
# Kaldi's and the Montreal aligner's: the probability, that of a pause after, and two corrections.
_MOST_COLUMNS = 4
_NEARLY_ALL = 0.9


class Entry(NamedTuple):
    """``phones`` is None for a word that HTK neither says nor prints, such as ``!ENTER []``."""

    line: int
    word: str
    phones: list[str] | None


def lexicon_entries(lines: Sequence[tuple[int, str]]) -> list[Entry]:
    """Those of numbered lines without comments."""
    texts = {n: line.strip() for n, line in with_spaces(lines, ";,", "\t") if line.strip()}
    texts = {n: texts[n] for n, _ in below_header([(n, x.split()) for n, x in texts.items()])}
    texts = _without_spreadsheet_marks(texts)
    has_column = _has_word_column([*texts.values()])
    words, rests = [], []
    for text in texts.values():
        word, rest = _word_and_rest(text, has_column)
        words.append(word)
        rests.append(rest)
    symbols = [rest[:1] == "[" and _OUTPUT_SYMBOL.match(rest) for rest in rests]
    if any(x and x.end() < len(x.string) for x in symbols) or any(map(_HTK_WORD.match, words)):
        words = [*map(_unescaped, words)]
    for at, symbol in enumerate(symbols):
        if symbol and symbol.end() < len(rests[at]):
            rests[at] = rests[at][symbol.end() :]
        elif symbol and " " in rests[at]:  # phonetic brackets
            rests[at] = rests[at][1:-1]
    rows = zip(texts, words, _without_probabilities(rests), strict=True)
    return [Entry(n, word, None if phones == ["[]"] else phones) for n, word, phones in rows]


def _without_spreadsheet_marks(texts: dict[int, str]) -> dict[int, str]:
    """Columns between tabs may have a title and a blank line above, and quotes on every cell."""
    first, *others = [*texts] or [0]
    is_title = len(others) > 1 and others[0] > first + 1 and "\t" not in texts[first]
    if is_title and all("\t" in texts[number] for number in others):
        texts = {number: texts[number] for number in others}
    if all(_ALL_QUOTED.fullmatch(text) for text in texts.values()):
        return {n: x[1:-1].replace('"\t"', "\t").replace('""', '"') for n, x in texts.items()}
    return texts


def _has_word_column(lines: Sequence[str]) -> bool:
    """Whether a tab ends the word, and is not just one more space between the later fields."""
    heads = [line.partition("\t")[0].split() for line in lines if "\t" in line]
    if len(heads) <= len(lines) / 2:
        return False
    seconds = [head[1] for head in heads if len(head) > 1]
    return 2 * sum(bool(_NUMBER.fullmatch(x)) or x[0] == "[" for x in seconds) < len(heads)


def _word_and_rest(line: str, has_column: bool) -> tuple[str, str]:
    if line[0] == '"' and (quoted := _QUOTED.match(line)):
        return quoted[1], line[quoted.end() :].strip()
    if has_column and "\t" in line:
        word, _, rest = line.partition("\t")
        if " [" not in word:
            return " ".join(word.split()), rest.strip()
    word, *others = line.split(None, 1)
    return word, "".join(others)


def _unescaped(word: str) -> str:
    if "\\" not in word:
        return word
    try:
        return unescaped_bytes(word).decode()
    except UnicodeDecodeError:
        return unescaped_bytes(word).decode("latin-1")


def _without_probabilities(rests: Sequence[str]) -> list[list[str]]:
    """The phones of each line's fields. A number with a point is never a phone."""
    rows = [rest.split() for rest in rests]
    runs = [[*takewhile(_NUMBER.fullmatch, row)] for row in rows]
    if not any(runs):
        return rows
    digit_phones = {x for row, run in zip(rows, runs, strict=True) for x in row[len(run) :]}
    digit_phones = {*filter(str.isdigit, digit_phones)}
    sure = [max((n for n, x in enumerate(run, 1) if not x.isdigit()), default=0) for run in runs]
    columns = _columns(rows, runs, sure, bool(digit_phones))
    is_on_all = sum(len(run) >= columns for run in runs) >= _NEARLY_ALL * len(runs)

    def count(rest: str, run: list[str], least: int) -> int:
        *cells, last = rest.split("\t")
        own = len(" ".join(cells).split())
        if 0 < own <= len(run) and len(last.split()) > 1:  # the phones have a column to themselves
            return max(own, least)
        if len(run) >= columns and (is_on_all or least > 1):
            return max(columns, least)
        is_certain = columns and run and run[0] in _CERTAINTIES and run[0] not in digit_phones
        return least or bool(is_certain)

    counts = map(count, rests, runs, sure)
    return [row[first:] for row, first in zip(rows, counts, strict=True)]


def _columns(
    rows: Sequence[list[str]], runs: Sequence[list[str]], sure: Sequence[int], has_digits: bool
) -> int:
    """How many numbers come before the phones, on the lines that have any.

    ``runs`` are the numbers that lines start with, of which the first ``sure`` are no phones.
    """
    if any(sure):
        lengths = Counter(len(run) for run, least in zip(runs, sure, strict=True) if least > 1)
        if lengths and lengths.most_common(1)[0][0] >= _MOST_COLUMNS:
            return _MOST_COLUMNS
        return Counter(filter(None, sure)).most_common(1)[0][0]
    firsts = {run[0] if run else "" for run in runs}
    if "" in firsts:
        return 0
    if firsts == {"1"} and all(len(row) > 1 for row in rows) and (len(rows) > 1 or not has_digits):
        has_all = not has_digits and all(len(run) >= _MOST_COLUMNS for run in runs)
        return _MOST_COLUMNS if has_all else 1
    has_letters = all(len(run) < len(row) for row, run in zip(rows, runs, strict=True))
    return int(has_letters and not has_digits and any(len(first) > 1 for first in firsts))
