"""Where a text's words were said, and where speech and text disagree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple


class AlignedWord(NamedTuple):
    """A ``word`` as it was written, which stands for the ``spoken`` ones. Times are in seconds.

    One that was not ``found`` lies in a ``Stretch`` and has a confidence of 0. It takes no time,
    unless it is one of a few wrong words, which share the speech that is in their place.
    """

    word: str
    start: float
    end: float
    confidence: float
    found: bool
    spoken: tuple[str, ...]


class Stretch(NamedTuple):
    """Speech that the text lacks, text that the speech lacks, or both in one place.

    Its words are those from number ``first`` up to, and without, ``last``.
    """

    kind: Literal["no_text", "not_said", "wrong_text"]
    start: float
    end: float
    first: int
    last: int


@dataclass(frozen=True)
class Alignment:
    """One of ``words`` for each of the text's, in a recording of so many ``seconds``.

    ``phones`` are the (phone, start, end) of the words that were found, if they were asked for.
    """

    words: tuple[AlignedWord, ...]
    stretches: tuple[Stretch, ...]
    seconds: float
    phones: tuple[tuple[str, float, float], ...] = ()

    def text_of(self, stretch: Stretch) -> str:
        return " ".join(word.word for word in self.words[stretch.first : stretch.last])
