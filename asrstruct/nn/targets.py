"""Graphs whose paths are the sequences of units that a batch may take."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Pronunciation = tuple[int, ...]
# What is left to say: the rest of the label at a position, and then all the later labels.
_Rest = tuple[int, Pronunciation]


class UnitGraphs(NamedTuple):
    """One graph for each utterance. A path takes one segment for each column that it enters.

    ``columns`` (batch, columns) names their units, with one past the last unit for the start, in
    column 0, and for the padding. Paths may end where ``finals`` is true. ``arcs`` has the rows
    utterance, source and target.
    """

    columns: NDArray
    finals: NDArray
    arcs: NDArray


class Lexicon(NamedTuple):
    """Label w has the pronunciations ``entries[w]:entries[w + 1]``, and pronunciation p has the
    units ``units[offsets[p]:offsets[p + 1]]``."""

    entries: NDArray
    offsets: NDArray
    units: NDArray

    def pronunciations(self, label: int) -> list[Pronunciation]:
        numbers = range(self.entries[label], self.entries[label + 1])
        return [tuple(self.units[self.offsets[p] : self.offsets[p + 1]].tolist()) for p in numbers]


def unit_loops(batch: int, num_units: int, silence: int | None, linked: bool) -> UnitGraphs:
    """Any sequence of the units but silence. The arcs are listed only if ``linked``."""
    units = np.array([num_units, *(unit for unit in range(num_units) if unit != silence)])
    arcs = np.indices((batch * linked, len(units), len(units) - 1)).reshape(3, -1)
    arcs[2] += 1
    return UnitGraphs(np.tile(units, (batch, 1)), np.ones((batch, len(units)), bool), arcs)


def target_graphs(
    targets: NDArray, lengths: NDArray, num_units: int, lexicon: Lexicon | None
) -> UnitGraphs:
    """Graphs with one path for each sequence of units that says a row of ``targets``."""
    if lexicon is None:
        positions = np.arange(max(lengths.max(), 1) + 1)
        utterance, source = (positions < lengths[:, None]).nonzero()
        columns = np.full((len(targets), len(positions)), num_units)
        columns[utterance, source + 1] = targets[utterance, source]
        arcs = np.stack([utterance, source, source + 1])
        return UnitGraphs(columns, positions == lengths[:, None], arcs)
    graphs = [
        _determinised([lexicon.pronunciations(label) for label in row[:length]])
        for row, length in zip(targets, lengths, strict=True)
    ]
    columns = np.full((len(graphs), max(1, *(len(graph[0]) for graph in graphs)) + 1), num_units)
    finals, listed = np.zeros(columns.shape, bool), []
    for row, (units, ends, pairs) in enumerate(graphs):
        columns[row, 1 : len(units) + 1], finals[row, ends] = units, True
        listed += [(row, *pair) for pair in pairs]
    return UnitGraphs(columns, finals, np.array(listed, np.int64).reshape(-1, 3).T)


def _determinised(
    labels: Sequence[Sequence[Pronunciation]],
) -> tuple[list[int], list[int], list[tuple[int, int]]]:
    """The units of the columns after the start, the final columns, and the arcs, which go forward.

    Two choices of pronunciations can give the same units, which must count once. So a node is the
    set of all that may be left to say, and a column is a unit with the node that it leads to.
    """
    done: _Rest = (len(labels), ())

    def from_label(position: int) -> set[_Rest]:
        return {(position, way) for way in labels[position]} if position < len(labels) else {done}

    units: list[int] = []
    ends, arcs = [], []
    first = frozenset(from_label(0))
    waiting: dict[frozenset[_Rest], dict[int, list[int]]] = {first: {}}
    while waiting:
        node = min(waiting, key=lambda rests: min((at, -len(rest)) for at, rest in rests))
        columns = [0] if node is first else []
        for unit, sources in waiting.pop(node).items():
            units.append(unit)
            columns.append(len(units))
            arcs += [(source, len(units)) for source in sources]
        ends += columns if done in node else []
        after: defaultdict[int, set[_Rest]] = defaultdict(set)
        for position, rest in sorted(node - {done}):
            after[rest[0]] |= {(position, rest[1:])} if rest[1:] else from_label(position + 1)
        for unit, rests in after.items():
            waiting.setdefault(frozenset(rests), {}).setdefault(unit, []).extend(columns)
    return units, ends, arcs


def label_positions(units: Sequence[int], labels: Sequence[Sequence[Pronunciation]]) -> list[int]:
    """For each of ``units``, which say ``labels``, the position of the label that it is part of."""
    starts: list[dict[int, int]] = [{0: 0}]
    for ways in labels:
        fits = ((at, way) for at in starts[-1] for way in ways)
        starts.append({at + len(w): at for at, w in fits if tuple(units[at : at + len(w)]) == w})
    positions, end = [0] * len(units), len(units)
    for position in reversed(range(len(labels))):
        start = starts[position + 1][end]
        positions[start:end], end = [position] * (end - start), start
    return positions
