"""Word errors by minimum edit distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import kaldialign

from asrstruct.text.case import caseless


@dataclass(frozen=True)
class ErrorCounts:
    """Reference words, substitutions, deletions and insertions. Counts add with ``+``."""

    words: int = 0
    sub: int = 0
    dels: int = 0
    ins: int = 0

    def __add__(self, other: ErrorCounts) -> ErrorCounts:
        words, sub = self.words + other.words, self.sub + other.sub
        return ErrorCounts(words, sub, self.dels + other.dels, self.ins + other.ins)

    @property
    def errors(self) -> int:
        return self.sub + self.dels + self.ins

    @property
    def wer(self) -> float:
        """Errors in percent of the reference words. An empty reference counts as one word."""
        return 100 * self.errors / max(self.words, 1)

    def to_json(self) -> dict[str, float]:
        edits = {"sub": self.sub, "del": self.dels, "ins": self.ins}
        return {"words": self.words, **edits, "wer": self.wer}


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The errors of an alignment with the fewest of them, ignoring letter case."""
    if not reference or not hypothesis:
        return ErrorCounts(len(reference), 0, len(reference), len(hypothesis))
    ref, hyp = [caseless(word) for word in reference], [caseless(word) for word in hypothesis]
    counts = kaldialign.edit_distance(ref, hyp)
    return ErrorCounts(len(reference), counts["sub"], counts["del"], counts["ins"])
