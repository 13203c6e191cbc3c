"""How a corpus counts errors. The default compares each utterance's words with its transcript."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import kaldialign

from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors

# Tuning meets each utterance's few likely hypotheses again and again.
_count = lru_cache(1 << 14)(count_errors)


class RecognisedWord(NamedTuple):
    """A recognised word, with its seconds from the start of the utterance."""

    word: str
    start: float
    end: float


class Scored(NamedTuple):
    """One line of a set's reference and hypothesis files. The bootstrap resamples ``group``."""

    id: str
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]
    counts: ErrorCounts
    group: str
    conditions: tuple[str, ...] = ()

    @classmethod
    def of(cls, id: str, reference: Sequence[str], hypothesis: Sequence[str], group: str) -> Scored:
        pair = tuple(reference), tuple(hypothesis)
        return cls(id, *pair, _count(*pair), group)


@dataclass(frozen=True)
class Scoring:
    """``unit`` is what the errors are of."""

    unit: str = "Word"

    def utterance(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> Scored:
        words = [one.word for one in hyp]
        return Scored.of(utterance.id, utterance.words, words, utterance.group)

    def truths(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> list[str | None]:
        """What was really said for each recognised word, in lower case; None for nothing."""
        said, words = ([w.casefold() for w in x] for x in (utterance.words, (h.word for h in hyp)))
        if not said or not words:
            return [None] * len(words)
        return [truth or None for truth, word in kaldialign.align(said, words, "") if word]

    def test_set(
        self, name: str, utterances: Sequence[Utterance], hyps: Sequence[Sequence[RecognisedWord]]
    ) -> list[Scored]:
        """The pieces of a recording that was cut are scored as one."""
        wholes: dict[str, list[Scored]] = defaultdict(list)
        for utterance, hyp in zip(utterances, hyps, strict=True):
            wholes[utterance.piece_of or utterance.id].append(self.utterance(utterance, hyp))
        scored = []
        for key, parts in wholes.items():
            ref = [word for part in parts for word in part.reference]
            words = [word for part in parts for word in part.hypothesis]
            whole = parts[0] if len(parts) == 1 else Scored.of(key, ref, words, parts[0].group)
            scored.append(whole._replace(id=key))
        return scored

    def ctm(
        self, name: str, utterances: Sequence[Utterance], hyps: Sequence[Sequence[RecognisedWord]]
    ) -> str | None:
        """A set's words as CTM, where its official scorer reads that."""
        return None
