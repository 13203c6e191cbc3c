"""The best path through a graph of states, over emissions that arrive some frames at a time.

Paths that die are dropped from the trace, so memory grows with the frames and not with their
product with the states.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

NO_COLUMN = -1
_FIRST_TRACE = 1 << 18


class Graph(NamedTuple):
    """State s reads a column of the emissions, and is left by ``arcs[s]:arcs[s + 1]``.

    A state with ``NO_COLUMN`` takes no frame, and an arc between two such leads to a higher number.
    Paths run from the state ``start`` to the state ``end``, which are of that kind.
    """

    columns: NDArray
    arcs: NDArray
    targets: NDArray
    weights: NDArray
    start: int
    end: int

    @classmethod
    def of(cls, columns: ArrayLike, arcs: ArrayLike, start: int, end: int) -> Graph:
        """From (source, target, weight) rows."""
        columns, rows = np.asarray(columns, np.int32), np.asarray(arcs, float).reshape(-1, 3)
        sources, targets, weights = rows[rows[:, 0].argsort(kind="stable")].T
        offsets = np.searchsorted(sources, np.arange(len(columns) + 1))
        return cls(columns, offsets, targets.astype(np.int32), weights.copy(), int(start), int(end))


class Path(NamedTuple):
    """The ``states`` in order, each with the path's score so far."""

    states: NDArray
    scores: NDArray


class _Trace(NamedTuple):
    """Each row is a visit to a state, and names the row that it came from."""

    states: NDArray
    origins: NDArray
    scores: NDArray


class _Arrivals(NamedTuple):
    """By state, the best score that has arrived and its row; and a list of the states reached."""

    scores: NDArray
    origins: NDArray
    reached: NDArray


@njit(nogil=True, cache=True)
def _expand(
    graph: Graph, trace: _Trace, arrivals: _Arrivals, row: int, size: int, floor: float
) -> tuple[int, int]:
    """Follow the arcs of the rows from ``row`` on. Gives the counts of rows and of arrivals."""
    columns, arcs, targets, weights, _, _ = graph
    states, origins, scores = trace
    best, came, reached = arrivals
    waiting, count = [np.int32(0)][:0], 0
    while row < size or waiting:
        if row == size:
            state = heapq.heappop(waiting)
            states[row], origins[row], scores[row] = state, came[state], best[state]
            best[state] = -np.inf
            size += 1
        state, score = states[row], scores[row]
        for arc in range(arcs[state], arcs[state + 1]):
            target, total = targets[arc], score + weights[arc]
            if total > best[target] and total >= floor:
                if best[target] == -np.inf:
                    if columns[target] == NO_COLUMN:
                        heapq.heappush(waiting, target)
                    else:
                        reached[count] = target
                        count += 1
                best[target], came[target] = total, row
        row += 1
    return size, count


@njit(nogil=True, cache=True)
def _advance(
    graph: Graph,
    trace: _Trace,
    arrivals: _Arrivals,
    emissions: NDArray,
    live: int,
    size: int,
    beam: float,
    most: int,
) -> tuple[int, int, int]:
    """Take frames while the trace has room. The rows ``live:size`` are the last frame's.

    Gives the frames taken, and the new ``live`` and ``size``.
    """
    columns, (states, origins, scores), (best, came, reached) = graph.columns, trace, arrivals
    for time in range(len(emissions)):
        if size + len(columns) > len(states):
            return time, live, size
        floor = scores[live:size].max() - beam
        live_next, count = _expand(graph, trace, arrivals, live, size, floor)
        if count == 0:
            live_next, count = _expand(graph, trace, arrivals, live, size, -np.inf)
        live = size = live_next
        peak = -np.inf
        for state in reached[:count]:
            best[state] += emissions[time, columns[state]]
            peak = max(peak, best[state])
        floor = peak - beam
        if count > most:
            floor = max(floor, np.partition(best[reached[:count]], count - most)[count - most])
        for state in reached[:count]:
            if best[state] >= floor:
                states[size], origins[size], scores[size] = state, came[state], best[state]
                size += 1
            best[state] = -np.inf
    return len(emissions), live, size


@njit(nogil=True, cache=True)
def _compact(trace: _Trace, live: int, size: int) -> int:
    """Keep only the rows ``live:size`` and those that they came from. Gives how many are left."""
    states, origins, scores = trace
    places, kept = np.full(size, -1, np.int32), 0
    for row in range(size - 1, -1, -1):
        if row >= live or places[row] == 0:
            places[row] = places[origins[row]] = 0
    for row in range(size):
        if places[row] == 0:
            places[row] = kept
            states[kept], scores[kept] = states[row], scores[row]
            origins[kept] = places[origins[row]]
            kept += 1
    return kept


@njit(nogil=True, cache=True)
def _rows_to(origins: NDArray, row: int) -> NDArray:
    rows = [row]
    while rows[-1]:
        rows.append(origins[rows[-1]])
    return np.array(rows[::-1])


def _with_room(trace: _Trace, size: int, room: int) -> _Trace:
    if 2 * (size + room) <= len(trace.states):
        return trace
    larger = _Trace(*(np.empty(max(3 * (size + room), _FIRST_TRACE), x.dtype) for x in trace))
    for new, old in zip(larger, trace, strict=True):
        new[:size] = old[:size]
    return larger


class Viterbi:
    """A state lives while it is within ``beam`` of its frame's best, and among the ``most`` best.

    With neither limit the search is exact. Every state that emits must have a way on to another.
    """

    def __init__(self, graph: Graph, beam: float = math.inf, most: int = 1 << 30) -> None:
        self.graph, self._limits, count = graph, (float(beam), most), len(graph.columns)
        self._arrivals = _Arrivals(np.full(count, -np.inf), *np.zeros((2, count), np.int32))
        first = _Trace(np.array([graph.start], np.int32), np.zeros(1, np.int32), np.zeros(1))
        self._trace = _with_room(first, 1, count)

    def __call__(self, blocks: Iterable[NDArray]) -> Path:
        """The best path through blocks of finite float32 emissions (frames, columns).

        If no path reaches the end, it is the best of those that are alive.
        """
        graph, arrivals, live, size = self.graph, self._arrivals, 0, 1

        def make_room() -> tuple[int, int]:
            kept = _compact(self._trace, live, size)
            self._trace = _with_room(self._trace, kept, len(graph.columns))
            return kept - (size - live), kept

        for block in blocks:
            while len(block):
                state = (live, size, *self._limits)
                taken, live, size = _advance(graph, self._trace, arrivals, block, *state)
                if len(block := block[taken:]):
                    live, size = make_room()
        live, size = make_room()
        states, origins, scores = self._trace
        closed, count = _expand(graph, self._trace, arrivals, live, size, -np.inf)
        arrivals.scores[arrivals.reached[:count]] = -np.inf
        ends = size + np.flatnonzero(states[size:closed] == graph.end)
        rows = _rows_to(origins, int(ends[0] if len(ends) else live + scores[live:size].argmax()))
        return Path(states[rows], scores[rows])
