"""A data set's transcripts as the words that are spoken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from asrstruct.data.layouts.listing import Transcript
from asrstruct.text.case import Casing
from asrstruct.text.lexicon import Lexicon
from asrstruct.text.normalisation import in_one_case, normalised, spoken_words

__all__ = ["as_meant", "as_spoken", "spoken_words"]


def as_spoken(
    transcripts: Sequence[Transcript], lexicon: Lexicon | None = None
) -> tuple[list[Transcript], list[str]]:
    """The transcripts ``normalised``, and a note if any changed."""
    plain = normalised((t.words for t in transcripts), lexicon)
    spoken = [replace(t, words=tuple(words)) for t, words in zip(transcripts, plain, strict=True)]
    changed = [(old, new) for old, new in zip(transcripts, spoken, strict=True) if old != new]
    if not changed:
        return spoken, []
    old, new = (" ".join(transcript.words)[:60] for transcript in changed[0])
    return spoken, [
        f"Capitals and punctuation were removed from {len(changed)} of {len(spoken)} transcripts, "
        f"first at {changed[0][0].origin}: '{old}' became '{new}'."
    ]


def as_meant(transcripts: Sequence[Transcript]) -> list[Transcript]:
    """Those of a layout that holds no prose stay as they are, but for Turkish capitals.

    Later steps ignore case without knowing the language, and would take I for the capital of i.
    """
    if not Casing(word for t in transcripts for word in t.words).is_turkish:
        return [*transcripts]
    small = in_one_case([t.words for t in transcripts])
    return [replace(t, words=tuple(words)) for t, words in zip(transcripts, small, strict=True)]
