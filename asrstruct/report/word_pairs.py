"""References and hypotheses, word against word."""

from __future__ import annotations

from collections.abc import Sequence

import kaldialign

from asrstruct.text.case import caseless

MOST_WORDS = 5000
"""An alignment's memory grows with the square of its length."""


def paired(
    reference: Sequence[str], hypothesis: Sequence[str], errors: int
) -> list[tuple[str, str]]:
    """(ref, hyp), either of which may be empty. Letter case is ignored, and kept.

    Words are paired by position if that makes as many ``errors`` as were counted, as it does in
    classification.
    """
    ref, hyp = ([caseless(word) for word in words] for words in (reference, hypothesis))
    if len(ref) == len(hyp) and sum(map(str.__ne__, ref, hyp)) == errors:
        return [*zip(reference, hypothesis, strict=True)]
    if not ref or not hyp:
        return [(word, "") for word in reference] + [("", word) for word in hypothesis]
    left, right = iter(reference), iter(hypothesis)
    return [(a and next(left), b and next(right)) for a, b in kaldialign.align(ref, hyp, "")]


def verdict(ref: str, hyp: str) -> str:
    """``ok``, ``sub``, ``del`` or ``ins``."""
    if caseless(ref) == caseless(hyp):
        return "ok"
    return "sub" if ref and hyp else "del" if ref else "ins"


def side_by_side(alignments: Sequence[Sequence[tuple[str, str]]]) -> list[list[str]]:
    """Alignments with one reference, as columns: the reference word, and then each one's word."""
    columns: dict[tuple[int, bool, int], list[str]] = {}
    for row, pairs in enumerate(alignments, 1):
        position = inserted = 0
        for ref, hyp in pairs:
            place = (position, bool(ref), 0 if ref else inserted)
            columns.setdefault(place, [ref] + [""] * len(alignments))[row] = hyp
            position, inserted = (position + 1, 0) if ref else (position, inserted + 1)
    return [columns[place] for place in sorted(columns)]
