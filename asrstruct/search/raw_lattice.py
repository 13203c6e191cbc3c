"""From the search's lattice of HMM states to word segments.

A segment runs from one arc that starts a word or a silence to the next. Word labels come in the
words' order, each within its word's frames or up to one phone before them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.graph_hmms import INSIDE, WORD
from asrstruct.search.token_passing import Trellis

_EPSILON = -1  # the role of an arc that reads no frame
_UNNAMED, _NO_WORD = 0, -1  # in place of a word's label: not yet seen; a silence


class RawLattice(NamedTuple):
    """Nodes in order of time, with arcs leading to later nodes; node 0 is the start.

    Node ``n`` owns the arcs ``offsets[n]:offsets[n + 1]``. ``remaining`` is its least cost to the
    end. Unless ``complete``, the paths end in mid-segment.
    """

    times: NDArray
    finals: NDArray
    remaining: NDArray
    offsets: NDArray
    targets: NDArray
    roles: NDArray
    outputs: NDArray
    costs: NDArray
    complete: bool


def raw_lattice(trellis: Trellis, arcs: NDArray, roles: NDArray) -> RawLattice:
    """``arcs`` are the graph's, whose input label ``i + 1`` has the role ``roles[i]``."""
    links, size = trellis.links, len(trellis.finals)
    links = links[np.argsort(links["source"], kind="stable")]
    times, order = _sort(links, np.searchsorted(links["source"], np.arange(size + 1)))
    order, numbers = order[np.argsort(times[order], kind="stable")], np.zeros(size, np.int64)
    numbers[order] = np.arange(len(order))
    links = links[np.argsort(numbers[links["source"]], kind="stable")]
    offsets = np.searchsorted(numbers[links["source"]], np.arange(len(order) + 1))
    taken = arcs[np.maximum(links["arc"], ~links["arc"])]
    targets, costs = numbers[links["target"]], links["cost"].astype(np.float64)
    times, finals = times[order], trellis.finals[order]
    labels = np.append(_EPSILON, roles)[taken["input"]], taken["output"].astype(np.int64)
    remaining = _remaining(finals, offsets, targets, costs)
    return RawLattice(times, finals, remaining, offsets, targets, *labels, costs, trellis.complete)


def best_segments(lattice: RawLattice) -> list[tuple[int, int, int]]:
    """(word, start, end) for each finished word of the best path."""
    nodes, arcs = _best_path(lattice)
    roles, outputs = lattice.roles[arcs], lattice.outputs[arcs]
    opens = roles > INSIDE
    bounds = lattice.times[nodes[opens]].tolist()
    if lattice.complete:
        bounds.append(int(lattice.times[-1]))
    spans = [bounds[at : at + 2] for at in np.flatnonzero(roles[opens] == WORD)]
    words = (outputs[outputs > 0] - 1).tolist()
    return [(w, span[0], span[1]) for w, span in zip(words, spans, strict=False) if len(span) == 2]


def segments_within(lattice: RawLattice, beam: float, limit: int, effort: int) -> NDArray | None:
    """The distinct (word, start, end) on paths within ``beam`` of the best, as (segments, 3).

    Gives None if there are over ``limit``, or if finding them takes over ``effort`` steps.
    """
    segments = np.empty((limit, 3), np.int64)
    count = _collect(lattice, lattice.remaining[0] + beam + 1e-6, segments, effort)
    return segments[:count] if count >= 0 else None


@njit(nogil=True, cache=True)
def _sort(links: NDArray, offsets: NDArray) -> tuple[NDArray, NDArray]:
    """Each token's time, and a topological order of those that the start leads to."""
    size = len(offsets) - 1
    waiting, times = np.zeros(size, np.int64), np.zeros(size, np.int64)
    order = np.zeros(size, np.int64)
    for link in links:
        waiting[link["target"]] += 1
    index, count = 0, 1
    while index < count:
        for link in links[offsets[order[index]] : offsets[order[index] + 1]]:
            target = link["target"]
            times[target] = times[order[index]] + (link["arc"] >= 0)
            waiting[target] -= 1
            if not waiting[target]:
                order[count] = target
                count += 1
        index += 1
    return times, order[:count]


@njit(nogil=True, cache=True)
def _remaining(finals: NDArray, offsets: NDArray, targets: NDArray, costs: NDArray) -> NDArray:
    remaining = finals.copy()
    for node in range(len(finals) - 1, -1, -1):
        for arc in range(offsets[node], offsets[node + 1]):
            remaining[node] = min(remaining[node], costs[arc] + remaining[targets[arc]])
    return remaining


@njit(nogil=True, cache=True)
def _best_path(lattice: RawLattice) -> tuple[NDArray, NDArray]:
    """The best path's arcs, and their sources."""
    nodes, arcs = np.zeros(len(lattice.times), np.int64), np.zeros(len(lattice.times), np.int64)
    node = count = 0
    while lattice.finals[node] > lattice.remaining[node]:
        arc = lattice.offsets[node]
        while (
            lattice.costs[arc] + lattice.remaining[lattice.targets[arc]] > lattice.remaining[node]
        ):
            arc += 1
        nodes[count], arcs[count] = node, arc
        node, count = lattice.targets[arc], count + 1
    return nodes[:count], arcs[:count]


class _Lists(NamedTuple):
    """A linked list for each node, of (word, early word, cost); entry 0 counts the entries."""

    heads: NDArray
    entries: NDArray  # next, word, early word
    costs: NDArray


@njit(nogil=True, cache=True)
def _lists(num_nodes: int, capacity: int) -> _Lists:
    entries = np.empty((capacity, 3), np.int64)
    entries[0, 0] = 1
    return _Lists(np.zeros(num_nodes, np.int64), entries, np.empty(capacity, np.float64))


@njit(nogil=True, cache=True, inline="always")
def _relax(lists: _Lists, node: int, word: int, early: int, cost: float) -> int:
    """Add an entry or lower its cost, and count the steps: a great many if the lists are full."""
    heads, entries, costs = lists
    entry, steps = heads[node], 1
    while entry:
        if entries[entry, 1] == word and entries[entry, 2] == early:
            costs[entry] = min(costs[entry], cost)
            return steps
        entry, steps = entries[entry, 0], steps + 1
    entry = entries[0, 0]
    if entry == len(costs):
        return 1 << 40
    entries[entry, 0], entries[entry, 1], entries[entry, 2] = heads[node], word, early
    costs[entry], heads[node], entries[0, 0] = cost, entry, entry + 1
    return steps


@njit(nogil=True, cache=True)
def _collect(lattice: RawLattice, cutoff: float, segments: NDArray, effort: int) -> int:
    """Sweep forward once from each frame, following the segments that start there.

    ``arrivals`` holds the best paths that may start a segment at each node, ``active`` the paths
    within the present segments, and ``found`` those segments' words by their ends. The sweep from
    frame -1 follows the epsilons at the start. Returns the count, or -1 on giving up.
    """
    times, finals, remaining, offsets, targets, roles, outputs, costs, complete = lattice
    size, num_frames = len(times), times[-1]
    arrivals, active = _lists(size, 4 * size + 4096), _lists(size, 4 * size + 65536)
    found = _lists(num_frames + 1, len(segments) + 2)
    _relax(active, 0, _NO_WORD, _UNNAMED, 0.0)
    count = first = 0
    for start in range(-1, num_frames):
        while times[first] < start:
            first += 1
        node = last = first
        while node <= last or (node < size and times[node] == start):
            opening = times[node] == start
            lists = arrivals if opening else active
            entry = lists.heads[node]
            lists.heads[node] = 0
            while entry:
                word, early = lists.entries[entry, 1], lists.entries[entry, 2]
                cost, entry = lists.costs[entry], lists.entries[entry, 0]
                ends = complete and cost + finals[node] <= cutoff
                for arc in range(offsets[node], offsets[node + 1]):
                    target, total = targets[arc], cost + costs[arc]
                    if total + remaining[target] > cutoff:
                        continue
                    if (roles[arc] > INSIDE) != opening:
                        ends = True
                        continue
                    current, coming = word, early
                    if roles[arc] == WORD:
                        current, coming = early, _UNNAMED
                    if outputs[arc] and current == _UNNAMED:
                        current = outputs[arc]
                    elif outputs[arc]:
                        coming = outputs[arc]
                    effort -= _relax(active, target, current, coming, total)
                    last = max(last, target)
                if ends and not opening:
                    effort -= _relax(arrivals, node, _NO_WORD, early, cost)
                    if word > 0:
                        effort -= _relax(found, times[node], word, _UNNAMED, 0.0)
                if effort < 0:
                    return -1
            node, effort = node + 1, effort - 1
        for end in range(start + 1, times[last] + 1):
            entry = found.heads[end]
            found.heads[end] = 0
            while entry:
                if count == len(segments):
                    return -1
                segments[count, 0] = found.entries[entry, 1] - 1
                segments[count, 1], segments[count, 2] = start, end
                count, entry = count + 1, found.entries[entry, 0]
        active.entries[0, 0] = found.entries[0, 0] = 1
    return count
