"""References and hypotheses, word against word."""

from __future__ import annotations

from collections.abc import Sequence

import kaldialign

MOST_WORDS = 5000
"""An alignment's memory grows with the square of its length."""


def paired(
    reference: Sequence[str], hypothesis: Sequence[str], errors: int
) -> list[tuple[str, str]]:
    """(said, heard), either of which may be empty. Letter case is ignored, and kept.

    Words are paired by position if that makes as many ``errors`` as were counted, as it does in
    classification.
    """
    said, heard = ([word.casefold() for word in words] for words in (reference, hypothesis))
    if len(said) == len(heard) and sum(map(str.__ne__, said, heard)) == errors:
        return [*zip(reference, hypothesis, strict=True)]
    if not said or not heard:
        return [(word, "") for word in reference] + [("", word) for word in hypothesis]
    left, right = iter(reference), iter(hypothesis)
    return [(a and next(left), b and next(right)) for a, b in kaldialign.align(said, heard, "")]


def verdict(said: str, heard: str) -> str:
    """``ok``, ``sub``, ``del`` or ``ins``."""
    if said.casefold() == heard.casefold():
        return "ok"
    return "sub" if said and heard else "del" if said else "ins"


def side_by_side(alignments: Sequence[Sequence[tuple[str, str]]]) -> list[list[str]]:
    """Alignments with one reference, as columns: the word said, and then each one's word."""
    columns: dict[tuple[int, bool, int], list[str]] = {}
    for row, pairs in enumerate(alignments, 1):
        position = inserted = 0
        for said, heard in pairs:
            place = (position, bool(said), 0 if said else inserted)
            columns.setdefault(place, [said] + [""] * len(alignments))[row] = heard
            position, inserted = (position + 1, 0) if said else (position, inserted + 1)
    return [columns[place] for place in sorted(columns)]
