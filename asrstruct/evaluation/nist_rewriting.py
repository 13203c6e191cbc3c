"""What NIST's tools do before they align: rewrite both sides, and deal timed words to stretches."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from asrstruct.text.glm import Rewriter, Rule
from asrstruct.text.timed.stm_ctm import Stretch

Rewrite = Callable[[str], str]
_Word = TypeVar("_Word")
_OPTIONAL_MARKS = re.compile(r"\((/|\{[^()\s]*|[^()\s]*\})\)")


def rewriting(rules: Sequence[Rule], kind: str, role: str, split_hyphens: bool = True) -> Rewrite:
    """For the text of one ``kind`` of file, such as stm, in the ``role`` of ref or hyp."""
    rewrite = Rewriter(rules, kind, role, split_hyphens=split_hyphens)
    return cache(lambda text: _OPTIONAL_MARKS.sub(_marks_outside, rewrite(text)))


def _marks_outside(match: re.Match[str]) -> str:
    """A rule may give an optional word alternatives, and leave them as ``({a) (/) (b})``."""
    parts = re.findall(r"[{}/]|[^{}/]+", match[1])
    return " ".join(part if part in "{}/@" else f"({part})" for part in parts)


def timed_parts(text: str, start: float, duration: float) -> list[tuple[str, float]]:
    """What a word was rewritten as, with each part's middle. Alternatives stay together.

    The parts share out its time in whole milliseconds.
    """
    if not re.search("[ {]", text):
        return [(text, start + duration / 2)] * bool(text)
    choices = [words.split() for words in re.sub("[{}]", " ", text).split("/")]
    parts = [
        (part, round(start + n * (step := duration / len(words)), 3) + round(step, 3) / 2)
        for words in choices
        for n, part in enumerate(words)
    ]
    if len(choices) == 1 or not parts:
        return parts
    return [(f"{{ {' / '.join(map(' '.join, choices))} }}", max(middle for _, middle in parts))]


def share_out(
    words: Sequence[tuple[_Word, float]], stretches: Sequence[Stretch]
) -> list[list[_Word]]:
    """In turn, each word goes to the next stretch that ends after its middle, or to the last."""
    # sclite keeps these in float32, which decides where a word goes that is centred on one.
    ends = np.minimum([stretch.end for stretch in stretches], 1e30).astype(np.float32).tolist()
    shares, at = [list[_Word]() for _ in ends], 0
    for word, middle in words:
        while at < len(ends) - 1 and middle >= ends[at]:
            at += 1
        shares[at].append(word)
    return shares
