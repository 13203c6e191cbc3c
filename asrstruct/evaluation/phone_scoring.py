"""Scoring against labelled segments: phone recognition, and phone classification."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from asrstruct.evaluation.scoring import RecognisedWord, Scored, Scoring
from asrstruct.evaluation.word_errors import ErrorCounts

if TYPE_CHECKING:
    from asrstruct.data.manifest import Utterance

SILENCE = "sil"
_LEAST_PAUSE = 0.045


@dataclass(frozen=True, kw_only=True)
class PhoneScoring(Scoring):
    """``segments`` holds each utterance's labels, with silence. ``classes`` folds labels together.

    A recogniser has no word for a pause, so a gap of 50 ms between its phones is a silence. That
    is not so beside a closure inside the utterance, whose frames the pause model often takes.
    """

    unit: str = "Phone"
    segments: Mapping[str, Sequence[RecognisedWord]]
    classes: Mapping[str, str]

    def folded(self, label: str) -> str:
        return self.classes.get(label, label)

    def utterance(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> Scored:
        labelled, found, last = self.segments[utterance.id], list[str](), RecognisedWord("", 0, 0)
        for one in [*hyp, RecognisedWord("", labelled[-1].end, 0.0)]:
            by_closure = SILENCE in map(self.folded, (last.word, one.word))
            if one.start - last.end > _LEAST_PAUSE and not (last.word and one.word and by_closure):
                found.append(SILENCE)
            found.append(self.folded(one.word))
            last = one
        said = [self.folded(one.word) for one in labelled]
        return Scored.of(utterance.id, said, found[:-1], utterance.group)


@dataclass(frozen=True, kw_only=True)
class Classification(PhoneScoring):
    """Each segment gets the label of what was recognised at its middle, or else silence."""

    unit: str = "Classification"

    def truths(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> list[str | None]:
        labelled = self.segments[utterance.id]
        ends = [one.end for one in labelled[:-1]]
        return [labelled[bisect(ends, (one.start + one.end) / 2)].word for one in hyp]

    def utterance(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> Scored:
        said, found, left = [], [], [*hyp][::-1]
        for label, start, end in self.segments[utterance.id]:
            while left and left[-1].end <= (start + end) / 2:
                left.pop()
            said.append(self.folded(label))
            is_covered = left and left[-1].start <= (start + end) / 2
            found.append(self.folded(left[-1].word) if is_covered else SILENCE)
        counts = ErrorCounts(len(said), sum(a != b for a, b in zip(said, found, strict=True)))
        return Scored(utterance.id, tuple(said), tuple(found), counts, utterance.group)
