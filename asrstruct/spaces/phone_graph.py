"""Words' pronunciations, as a graph for the second-order search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PhoneLexicon = Sequence[Sequence[Sequence[int]]]
"""Each word's pronunciations, in numbered phones."""


class PhoneGraph(NamedTuple):
    """A node for each phone of each pronunciation of each word, and last the start.

    ``words`` holds each node's, and the sentence boundary's number for the start. An arc that
    ``opens`` a word takes the weight of the pair of words at its ends.
    """

    units: NDArray
    words: NDArray
    is_first: NDArray
    is_last: NDArray
    is_final: NDArray
    sources: NDArray
    targets: NDArray

    @classmethod
    def of(cls, lexicon: PhoneLexicon, transcript: Sequence[int] | None = None) -> PhoneGraph:
        """Any words in any order, or the transcript's alone."""
        slots = range(len(lexicon)) if transcript is None else transcript
        nodes = [
            (phone, word, slot, at == 0, at == len(chain) - 1)
            for slot, word in enumerate(slots)
            for chain in lexicon[word]
            for at, phone in enumerate(chain)
        ]
        start = (0, len(lexicon), -1, 0, 1)
        units, words, places, firsts, lasts = np.array([*nodes, start]).T.copy()
        is_first, is_last = firsts > 0, lasts > 0
        inner, (ends, starts) = np.flatnonzero(~is_last), map(np.flatnonzero, (is_last, is_first))
        follows = np.ones((len(ends), len(starts)), bool)
        if transcript is not None:
            follows = places[ends, None] + 1 == places[starts]
        rows, columns = follows.nonzero()
        sources, targets = np.append(inner, ends[rows]), np.append(inner + 1, starts[columns])
        order = sources.argsort(kind="stable")
        is_final = is_last & (transcript is None or places == len(slots) - 1)
        return cls(units[:-1], words, is_first, is_last, is_final, sources[order], targets[order])
