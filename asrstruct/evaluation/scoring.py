"""How a corpus counts errors. The default compares each utterance's words with its transcript."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import kaldialign

from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors
from asrstruct.text.case import caseless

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


def aligned_truths(reference: Sequence[str], hypothesis: Sequence[str]) -> list[str | None]:
    """The reference's word for each of the hypothesis, in lower case; None for an insertion."""
    said, words = ([caseless(word) for word in side] for side in (reference, hypothesis))
    if not said or not words:
        return [None] * len(words)
    return [truth or None for truth, word in kaldialign.align(said, words, "") if word]


@dataclass(frozen=True)
class Scoring:
    """``unit`` is what the errors are of."""

    unit: str = "Word"

    def utterance(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> Scored:
        words = [one.word for one in hyp]
        return Scored.of(utterance.id, utterance.words, words, utterance.group)

    def truths(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> list[str | None]:
        """What was really said for each recognised word, in lower case; None for nothing."""
        return aligned_truths(utterance.words, [one.word for one in hyp])

    def right_words(
        self,
        utterances: Sequence[Utterance],
        hyps: Sequence[Sequence[RecognisedWord]],
        test_set: str | None = None,
    ) -> list[bool | None]:
        """Whether each recognised word, in turn, was really said; None where it is not scored."""
        marks = list[bool | None]()
        pairs = zip(utterances, hyps, strict=True)
        for _, group in groupby(pairs, lambda pair: pair[0].piece_of or pair[0].id):
            pieces, words = zip(*group, strict=True)
            whole = replace(pieces[0], words=tuple(w for piece in pieces for w in piece.words))
            hyp = [one for part in words for one in part]
            truths = zip(self.truths(whole, hyp), hyp, strict=True)
            marks += [caseless(truth or "") == caseless(one.word) for truth, one in truths]
        return marks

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
