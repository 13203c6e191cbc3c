"""Counting the word and character errors of a pair of texts, as Kaldi or as sclite does."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from asrstruct.errors import InputError
from asrstruct.evaluation.nist_alignment import (
    EMPTY,
    Alignment,
    Network,
    align,
    align_plainly,
    is_optional,
    tokens,
)
from asrstruct.evaluation.pairing import Text
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors
from asrstruct.text.case import caseless

# Of one utterance: the two sides' lengths multiplied.
MOST_PAIRS = 50_000**2
MOST_CHARACTER_PAIRS = 1_000_000**2


@dataclass(frozen=True)
class Counting:
    """With ``as_sclite``, marks have their meaning and costs are sclite's; else errors are fewest.

    The words in ``ignored`` are taken out of both sides.
    """

    as_sclite: bool = False
    optional_words: bool = False
    fragments: bool = False
    case_sensitive: bool = False
    ignored: frozenset[str] = frozenset()

    def words(self, reference: Text, hypothesis: Text, with_steps: bool = False) -> Alignment:
        """Only the counts are kept, unless ``with_steps``."""
        ref, hyp = self._tokens(reference), self._tokens(hypothesis)
        _require_short(ref, hyp, "words", MOST_PAIRS, reference)
        if self.as_sclite:
            found = self._aligned(ref, hyp, reference, hypothesis)
        elif with_steps or self.case_sensitive:
            found = align_plainly(*([*map(self.folded, side)] for side in (ref, hyp)))
        else:
            found = Alignment(count_errors(ref, hyp), (), ())
        return found if with_steps else Alignment(found.counts, (), ())

    def characters(self, reference: Text, hypothesis: Text) -> ErrorCounts:
        """Spaces are not characters."""
        ref, hyp = self._tokens(reference), self._tokens(hypothesis)
        if not self.as_sclite:
            return self._character_edits("".join(ref), "".join(hyp), reference)
        ref, hyp = [*self._letters(ref)], [*self._letters(hyp)]
        _require_short(ref, hyp, "characters", MOST_PAIRS, reference)
        return self._aligned(ref, hyp, reference, hypothesis).counts

    def characters_with_spaces(
        self, reference: Text, hypothesis: Text, words: Alignment
    ) -> ErrorCounts:
        """The fewest edits. Under sclite's rules, what is right as a word is spelled right."""
        if not self.as_sclite:
            ref, hyp = self._tokens(reference), self._tokens(hypothesis)
        else:
            steps = [s._replace(hyp=s.ref) if s.is_correct else s for s in words.steps]
            ref = [self._bare(step.ref) for step in steps if step.ref]
            hyp = [self._bare(step.hyp) for step in steps if step.hyp]
        return self._character_edits(" ".join(ref), " ".join(hyp), reference)

    def folded(self, word: str) -> str:
        return word if self.case_sensitive else caseless(word)

    def _tokens(self, text: Text) -> list[str]:
        words = _sclite_tokens(text.text) if self.as_sclite else text.text.split()
        if not self.ignored:
            return words
        ignored, kept, depth = {*map(self.folded, self.ignored)}, [], 0
        for word in words:
            depth += self.as_sclite * ((word == "{") - (word == "}"))
            kept += [word] if self.folded(word) not in ignored else [EMPTY] * (depth > 0)
        return kept

    def _aligned(
        self, ref: list[str], hyp: list[str], reference: Text, hypothesis: Text
    ) -> Alignment:
        return align(
            _network(ref, reference),
            _network(hyp, hypothesis),
            optional_words=self.optional_words,
            fragments=self.fragments,
            case_sensitive=self.case_sensitive,
        )

    def _bare(self, word: str) -> str:
        return word[1:-1] if self.optional_words and is_optional(word) else word

    def _letters(self, words: list[str]) -> Iterator[str]:
        for word in words:
            if len(word) <= 1:
                yield word
            elif (bare := self._bare(word)) != word:
                yield from (f"({letter})" for letter in bare)
            else:
                yield from word

    def _character_edits(self, ref: str, hyp: str, reference: Text) -> ErrorCounts:
        if not self.case_sensitive:  # casefold would make two letters of ß
            ref, hyp = ref.lower(), hyp.lower()
        _require_short(ref, hyp, "characters", MOST_CHARACTER_PAIRS, reference)
        edits = Counter(edit[0] for edit in Levenshtein.editops(ref, hyp).as_list())
        return ErrorCounts(len(ref), edits["replace"], edits["delete"], edits["insert"])


def _sclite_tokens(text: str) -> list[str]:
    """sclite drops a word's ``;tags``, backslashes and last ``*``, and an unwritten alternative."""
    words = tokens(text)
    if re.search(r"[;\\*]", text):
        bare = (re.split(r"(?<!\\);", word, maxsplit=1)[0].replace("\\", "") for word in words)
        words = [word[:-1] if len(word) > 1 and word[-1] == "*" else word for word in bare]
    if "{" not in text:
        return words
    kept, depth = list[str](), 0
    for word in words:
        if depth and word == "}" and kept[-1] == "/":
            kept.pop()
        if not (depth and word == "/" and kept[-1] in ("{", "/")):
            kept.append(word)
        depth += (word == "{") - (word == "}")
    return kept


def _network(words: list[str], text: Text) -> Network:
    try:
        return Network(words)
    except InputError as error:
        raise InputError(f"{text.origin}: {error}") from None


def _require_short(
    ref: Sequence[str], hyp: Sequence[str], unit: str, limit: int, reference: Text
) -> None:
    if len(ref) * len(hyp) > limit:
        side = round(limit**0.5)
        raise InputError(
            f"{reference.origin}: {len(ref):,} by {len(hyp):,} {unit} is beyond the limit of "
            f"{side:,} by {side:,} for one utterance; split it"
        )
