"""Recognition with a text's own words and their bigram, beside the filler."""

from __future__ import annotations

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.kernels.transfers import CPU
from asrstruct.system.alignment.viterbi import NO_COLUMN, Graph, Viterbi

_BACKOFF, _FILLER_COST = 2.0, 4.0
_BEAM, _MOST_STATES = 14.0, 1000


class _State(NamedTuple):
    """A state of a word's HMM. ``before`` has the (state, weight) of its arcs in, with -1 for the
    start of the word."""

    pdf: int
    loop: float
    before: tuple[tuple[int, float], ...]
    final: float


def _word_states(inventory: Inventory, scale: float) -> list[list[_State]]:
    offsets, pdfs, initial, final, *arcs = (part.tolist() for part in inventory.topology(CPU))
    into: dict[int, dict[int, float]] = defaultdict(dict)
    for source, target, weight in zip(*arcs, strict=True):
        into[target][source] = scale * weight

    def state(number: int, first: int) -> _State:
        loop = into[number].pop(number, -math.inf)
        before = [(source - first, weight) for source, weight in into[number].items()]
        before += [(-1, 0.0)] * (initial[number] > -math.inf)
        return _State(pdfs[number], loop, tuple(before), scale * final[number])

    return [[state(s, first) for s in range(first, last)] for first, last in pairwise(offsets[:-1])]


class _Trees:
    """A graph whose state w is the end of word w, as it grows."""

    def __init__(self, inventory: Inventory, scale: float) -> None:
        self._words = _word_states(inventory, scale)
        self.columns, self.arcs = array("i", [NO_COLUMN] * len(self._words)), array("d")

    def state(self, column: int) -> int:
        self.columns.append(column)
        return len(self.columns) - 1

    def add(self, root: int, counts: Mapping[int, int]) -> None:
        """These words after ``root``, sharing the states that they begin with.

        A path has paid at each state for the likeliest word that it can still become.
        """
        shared: dict[object, int] = {}
        paid, total = {root: 0.0}, sum(counts.values())
        for word in sorted(counts, key=counts.__getitem__, reverse=True):
            log_prob, own = math.log(counts[word] / total), {-1: root}
            for number, (pdf, loop, before, final) in enumerate(self._words[word]):
                sources = tuple((own[source], weight) for source, weight in before)
                if (state := shared.get((pdf, loop, sources))) is None:
                    shared[pdf, loop, sources] = state = self.state(pdf)
                    paid[state] = log_prob
                    for source, weight in sources:
                        self.arcs.extend((source, state, weight + log_prob - paid[source]))
                    if loop > -math.inf:
                        self.arcs.extend((state, state, loop))
                own[number] = state
                if final > -math.inf:
                    self.arcs.extend((state, word, final + log_prob - paid[state]))


class BiasedSearch:
    """For a text whose ``units`` are words of ``inventory``. Its graph is linear in the text."""

    def __init__(self, inventory: Inventory, units: NDArray, scale: float) -> None:
        trees, text = _Trees(inventory, scale), units.tolist()
        filler_column, pause_column = inventory.num_pdfs, inventory.num_pdfs + 1
        followers: dict[int, Counter[int]] = defaultdict(Counter)
        for word, following in pairwise(text):
            followers[word][following] += 1
        self._words = len(inventory.words)
        roots = [trees.state(NO_COLUMN) for _ in range(self._words)]
        start, end, filler = map(trees.state, (NO_COLUMN, NO_COLUMN, filler_column))
        for word, root in enumerate([*roots, start]):
            pause = trees.state(pause_column)
            trees.arcs.extend((root, pause, 0.0, pause, pause, 0.0, pause, root, 0.0))
            if root != start:
                trees.arcs.extend((word, root, 0.0, root, start, -_BACKOFF, root, end, 0.0))
                trees.add(root, followers[word])
        trees.arcs.extend((start, filler, -_FILLER_COST, filler, filler, 0.0, filler, start, 0.0))
        trees.arcs.extend((start, end, 0.0))
        trees.add(start, Counter(text))
        self._search = Viterbi(Graph.of(trees.columns, trees.arcs, start, end), _BEAM, _MOST_STATES)
        self._filler, self._pause_column = filler, pause_column

    def __call__(self, emissions: NDArray) -> NDArray:
        """(words, 3): each word, its first frame and its end. The filler is the word -1."""
        states, _ = self._search([emissions])
        columns = self._search.graph.columns[states]
        times = np.cumsum(columns != NO_COLUMN)
        is_between = (columns == NO_COLUMN) | (columns == self._pause_column)
        began = np.maximum.accumulate(np.where(is_between, times, 0))
        is_filler = states == self._filler
        ends = np.flatnonzero((states < self._words) | (is_filler & ~np.roll(is_filler, -1)))
        return np.stack([np.where(is_filler, -1, states)[ends], began[ends - 1], times[ends]], 1)
