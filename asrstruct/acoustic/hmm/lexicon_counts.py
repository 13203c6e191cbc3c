"""Pronunciation and pause probabilities (Chen et al., 2015), from the training alignments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.triphones import TriphoneInventory

_Inventory = TypeVar("_Inventory", bound=Inventory)
_PRIOR_VARIANTS, _PRIOR_PAUSES = 1.0, 4.0


def spoken_pronunciations(inventory: Inventory, words: Sequence[int], states: NDArray) -> NDArray:
    """(words, 4): each word, its variant, and whether a pause comes before it and after it.

    ``states`` are each frame's, in ``transcript_hmm``. An utterance's ends count as pauses.
    """
    places = inventory.chain_places(words)
    spent, at, rows = np.bincount(places[states], minlength=places[-1] + 1), 0, []
    for position, word in enumerate(words):
        ends = at + 1 + np.cumsum([0, *map(len, inventory.chains[word])])
        variant = np.add.reduceat(spent[: ends[-1]], ends[:-1]).argmax() if len(ends) > 2 else 0
        last = position == len(words) - 1
        rows.append((word, variant, spent[at] > 0 or not position, spent[ends[-1]] > 0 or last))
        at = ends[-1]
    return np.array(rows, np.int32).reshape(-1, 4)


@dataclass(frozen=True)
class LexiconCounts:
    """``spoken`` holds the ``spoken_pronunciations`` of all the utterances, one after another."""

    spoken: NDArray

    def _pauses(self, words: int) -> NDArray:
        """(words, 4): the log-weights of no pause and of a pause before each word, then after it.

        Those after it are probabilities. Those before it correct the previous word's.
        """
        word, _, before, after = self.spoken.T
        counts, overall = np.bincount(word, minlength=words), (after.sum() + 1) / (len(after) + 2)
        followed = np.bincount(word, after, words)
        later = (followed + _PRIOR_PAUSES * overall) / (counts + _PRIOR_PAUSES)
        expected = np.bincount(word, np.roll(later[word], 1), words)
        seen = np.bincount(word, before, words)
        ratios = [
            (a + _PRIOR_PAUSES) / (b + _PRIOR_PAUSES)
            for a, b in ((counts - seen, counts - expected), (seen, expected))
        ]
        return np.log(np.stack([*ratios, 1 - later, later], 1))

    def weigh(self, inventory: _Inventory, weight: float) -> _Inventory:
        """The inventory with the log-probabilities, times ``weight``.

        A word's likeliest variant costs nothing. Only triphones know if a pause is beside them.
        """
        sizes = [len(chains) for chains in inventory.chains]
        most = max(max(sizes), self.spoken[:, 1].max(initial=0) + 1)
        counts = np.full((len(sizes), most), _PRIOR_VARIANTS)
        np.add.at(counts, tuple(self.spoken[:, :2].T), 1)
        logs = (weight * np.log(counts / counts.max(1, keepdims=True))).round(3).tolist()
        weights = [row[:size] for row, size in zip(logs, sizes, strict=True)]
        if isinstance(inventory, TriphoneInventory):
            pauses = (weight * self._pauses(len(sizes))).round(3).tolist()
            return replace(inventory, way_weights=weights, pause_weights=pauses)
        return replace(inventory, way_weights=weights)
