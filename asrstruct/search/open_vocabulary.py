"""Words that a CTC model spells out, whether or not the vocabulary has them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.spaces.new_words import NewWord
from asrstruct.text.ctc_tokens import CtcTokens

# A frame's second token is tried if it is within this of the first, in the most doubtful frames.
_DOUBT, _DOUBTS_PER_WORD = 3.0, 1


@dataclass(frozen=True)
class NewWordCosts:
    """A new word's log-probability, after backing off, is -(``word`` + ``letter`` * its size).

    The size is its length under a CTC model, and otherwise the surprisal of its spelling.
    """

    word: float
    letter: float

    def log_prob(self, word: NewWord) -> float:
        return -self.word - self.letter * word.size


class SpelledWord(NamedTuple):
    """A word's frames are those of its HMM: from its first token to its delimiter, if any."""

    word: str
    tokens: tuple[str, ...]
    start: int
    end: int


def _words(path: list[int], tokens: CtcTokens, offset: int = 0) -> list[SpelledWord]:
    found = []
    for word, start, end in tokens.words(path):
        pieces = tuple(filter(None, (tokens.tokens[x] for x, _ in groupby(path[start:end]))))
        while tokens.delimiter is not None and path[end - 1] != tokens.delimiter:
            if end == len(path):
                break
            end += 1
        found.append(SpelledWord(word, pieces, offset + start, offset + end))
    return found


def spelled_words(emissions: NDArray, tokens: CtcTokens, greedy: bool) -> list[SpelledWord]:
    """The words of the likeliest token in each frame of ``emissions`` (frames, pdfs).

    Unless ``greedy``, also those that arise if one doubtful frame takes its second token.
    """
    outputs, frames, first = (
        np.array(tokens.columns),
        np.arange(len(emissions)),
        emissions.argmax(1),
    )
    path = outputs[first].tolist()
    found = _words(path, tokens)
    if greedy:
        return found
    others = emissions.copy()
    others[frames, first] = -np.inf
    second, margins = outputs[others.argmax(1)].tolist(), emissions[frames, first] - others.max(1)
    doubtful = margins.argsort(kind="stable")[: _DOUBTS_PER_WORD * (len(found) + 1)]
    starts = np.array([word.start for word in found], np.int64)
    for frame in doubtful[margins[doubtful] < _DOUBT].tolist():
        at = int(starts.searchsorted(frame, "right"))  # the change may join a word to either side
        low = int(starts[at - 2]) if at > 1 else 0
        high = int(starts[at + 1]) if at + 1 < len(starts) else len(path)
        found += _words([*path[low:frame], second[frame], *path[frame + 1 : high]], tokens, low)
    return [*dict.fromkeys(found)]
