"""Scoring whole recordings against an STM file, as NIST's hubscr.pl does for Hub4."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from asrstruct.errors import InputError
from asrstruct.evaluation.nist_alignment import Network, align
from asrstruct.evaluation.nist_rewriting import rewriting, share_out, timed_parts
from asrstruct.evaluation.scoring import RecognisedWord, Scored, Scoring, aligned_truths
from asrstruct.text.case import caseless
from asrstruct.text.glm import Rule
from asrstruct.text.timed.stm_ctm import Stretch

if TYPE_CHECKING:
    from asrstruct.data.manifest import Utterance

_FOCUS = re.compile("F[0-5X]")


def reference_network(stretch: Stretch, text: str | None = None) -> Network:
    try:
        return Network(stretch.text if text is None else text)
    except InputError as error:
        raise InputError(f"{stretch.origin}: {error}") from None


@dataclass(frozen=True)
class TimedReference:
    """The stretches of an STM file, and the rules of a GLM file."""

    stretches: Sequence[Stretch]
    rules: Sequence[Rule]

    def score(self, hyps: Mapping[str, Sequence[RecognisedWord]]) -> Iterator[Scored]:
        """``hyps`` is by the STM's name for each recording, and timed from its start."""
        as_reference = rewriting(self.rules, "stm", "ref")
        as_hypothesis, recordings = rewriting(self.rules, "ctm", "hyp"), defaultdict(list)
        for stretch in sorted(self.stretches, key=lambda stretch: stretch.start):
            recordings[stretch.file].append(stretch)
        for file, stretches in recordings.items():
            words = sorted(hyps.get(file, ()), key=lambda word: word.start)
            tokens = [
                x for w, a, b in words for x in timed_parts(as_hypothesis(w), a, round(b - a, 6))
            ]
            shares = share_out(tokens, stretches)
            for number, (stretch, share) in enumerate(zip(stretches, shares, strict=True), 1):
                if not stretch.is_ignored:
                    reference = reference_network(stretch, as_reference(stretch.text))
                    found = align(reference, Network(" ".join(share)))
                    focus = tuple(x for x in map(str.upper, stretch.labels) if _FOCUS.fullmatch(x))
                    line = (f"{file}-{number:04d}", reference.plain, found.hypothesis, found.counts)
                    yield Scored(*line, f"{file} {stretch.speaker}", focus)


@dataclass(frozen=True, kw_only=True)
class TimedScoring(Scoring):
    """A test utterance's ``group`` is its recording. Hesitations and fragments are not output."""

    references: Mapping[str, TimedReference]

    @staticmethod
    def _by_recording(
        utterances: Sequence[Utterance], hyps: Sequence[Sequence[RecognisedWord]]
    ) -> dict[str, list[RecognisedWord]]:
        """Times are rounded as they are in the CTM file."""
        found = defaultdict(list)
        for utterance, words in zip(utterances, hyps, strict=True):
            for word, start, end in _worth_writing(words):
                start, length = round(utterance.audio.start + start, 2), round(end - start, 2)
                found[utterance.group].append(RecognisedWord(word, start, start + length))
        return found

    def utterance(self, utterance: Utterance, hyp: Sequence[RecognisedWord]) -> Scored:
        said = _worth_writing([RecognisedWord(word, 0, 0) for word in utterance.words])
        pair = ([one.word for one in words] for words in (said, _worth_writing(hyp)))
        return Scored.of(utterance.id, next(pair), next(pair), utterance.group)

    def test_set(
        self, name: str, utterances: Sequence[Utterance], hyps: Sequence[Sequence[RecognisedWord]]
    ) -> list[Scored]:
        return list(self.references[name].score(self._by_recording(utterances, hyps)))

    def right_words(
        self,
        utterances: Sequence[Utterance],
        hyps: Sequence[Sequence[RecognisedWord]],
        test_set: str | None = None,
    ) -> list[bool | None]:
        """A test word is compared with the plain words of its stretch, without the GLM's rules."""
        if test_set is None:
            return super().right_words(utterances, hyps)
        words = [(u, one) for u, hyp in zip(utterances, hyps, strict=True) for one in hyp]
        middles, stretches = defaultdict(list), defaultdict(list)
        for number, (utterance, one) in enumerate(words):
            if _worth_writing([one]):
                middle = utterance.audio.start + (one.start + one.end) / 2
                middles[utterance.group].append((number, middle))
        for stretch in sorted(self.references[test_set].stretches, key=lambda s: s.start):
            stretches[stretch.file].append(stretch)
        marks: list[bool | None] = [None] * len(words)
        for file, own in stretches.items():
            shares = share_out(sorted(middles[file], key=lambda word: word[1]), own)
            for stretch, share in zip(own, shares, strict=True):
                if not stretch.is_ignored:
                    heard = [caseless(words[number][1].word) for number in share]
                    truths = aligned_truths(reference_network(stretch).plain, heard)
                    for number, truth, word in zip(share, truths, heard, strict=True):
                        marks[number] = truth == word
        return marks

    def ctm(
        self, name: str, utterances: Sequence[Utterance], hyps: Sequence[Sequence[RecognisedWord]]
    ) -> str:
        channels = {s.file: s.channel for s in self.references[name].stretches}
        return "".join(
            f"{file} {channels[file]} {start:.2f} {end - start:.2f} {word}\n"
            for file, words in sorted(self._by_recording(utterances, hyps).items())
            for word, start, end in sorted(words, key=lambda word: word.start)
        )


def _worth_writing(words: Sequence[RecognisedWord]) -> list[RecognisedWord]:
    return [one for one in words if one.word[0] not in "%-" and one.word[-1] != "-"]
