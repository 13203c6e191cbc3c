"""Word errors by minimum edit distance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import kaldialign


@dataclass(frozen=True)
class ErrorCounts:
    """Reference words, substitutions, deletions and insertions. Counts add with ``+``."""

    words: int = 0
    sub: int = 0
    dels: int = 0
    ins: int = 0

    def __add__(self, other: ErrorCounts) -> ErrorCounts:
        return ErrorCounts(
            self.words + other.words,
            self.sub + other.sub,
            self.dels + other.dels,
            self.ins + other.ins,
        )

    @property
    def errors(self) -> int:
        return self.sub + self.dels + self.ins

    @property
    def wer(self) -> float:
        """Errors in percent of the reference words. An empty reference counts as one word."""
        return 100 * self.errors / max(self.words, 1)

    def to_json(self) -> dict[str, float]:
        return {
            "words": self.words,
            "sub": self.sub,
            "del": self.dels,
            "ins": self.ins,
            "wer": self.wer,
        }


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The errors of an alignment with the fewest of them, ignoring letter case."""
    if not reference or not hypothesis:
        return ErrorCounts(len(reference), 0, len(reference), len(hypothesis))
    counts = kaldialign.edit_distance(
        [word.casefold() for word in reference], [word.casefold() for word in hypothesis]
    )
    return ErrorCounts(len(reference), counts["sub"], counts["del"], counts["ins"])


@dataclass(frozen=True)
class SetScore:
    """A set's total, the reference ids with no hypothesis, and the ids with no reference."""

    counts: ErrorCounts
    missing: list[str]
    extra: list[str]


def score_set(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> SetScore:
    """Sum the errors over the references. The words of a missing hypothesis are deletions."""
    counts = (count_errors(words, hypotheses.get(key, ())) for key, words in references.items())
    return SetScore(
        sum(counts, ErrorCounts()),
        missing=[key for key in references if key not in hypotheses],
        extra=[key for key in hypotheses if key not in references],
    )
