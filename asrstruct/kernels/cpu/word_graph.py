"""Passes over one acyclic graph in NumPy arrays, whose arcs are sorted by source.

Node 0 is the start, the last node is the end, and label 0 is no word.
"""

from __future__ import annotations

import heapq

import numpy as np
from numba import njit
from numpy.typing import NDArray


@njit(nogil=True, cache=True)
def sweep(
    sources: NDArray, targets: NDArray, weights: NDArray, values: NDArray, maximum: bool
) -> NDArray:
    """Carry the nodes' ``values`` along each arc in turn, in place, by maxima or by log-sums."""
    for arc in range(len(weights)):
        old, new = values[targets[arc]], values[sources[arc]] + weights[arc]
        value = max(old, new)
        if not maximum and min(old, new) > value - 50.0:
            value += np.log1p(np.exp(-abs(old - new)))
        values[targets[arc]] = value
    return values


@njit(nogil=True, cache=True)
def follow(choices: NDArray, targets: NDArray) -> NDArray:
    """The arcs of the path that leaves each node ``n`` but the last by arc ``choices[n]``."""
    arcs, count, node = np.zeros(len(choices), np.int64), 0, 0
    while node < len(choices):
        arcs[count] = choices[node]
        node = targets[choices[node]]
        count += 1
    return arcs[:count]


@njit(nogil=True, cache=True)
def distinct_paths(
    offsets: NDArray, targets: NDArray, labels: NDArray, regrets: NDArray, limit: int
) -> list[list[int]]:
    """The best path of each of the ``limit`` best word sequences, as its arcs from last to first.

    An arc's regret is what taking it loses against the best way on from its source. The arcs of
    node ``n`` are ``offsets[n]:offsets[n + 1]``, by rising regret. The search leaves a known path
    where that loses least, and goes on by the best arcs. It stops at a node that it has reached
    with the same words before, so it visits only prefixes of the sequences that it returns.
    """
    end, num_labels = len(offsets) - 1, labels.max() + 1
    prefixes, reached = {-1: 0}, {-1: True}
    # A visit holds the visit before it, the arc between them, its words and its regret.
    visits = [(0, 0, 0, 0.0)]
    waiting = [(0.0, 0, 0)]
    paths = [[0] for _ in range(0)]
    while len(waiting) and len(paths) < limit:
        regret, visit, arc = heapq.heappop(waiting)
        last = offsets[np.searchsorted(offsets, arc, side="right")]
        while regret < np.inf:
            _, _, prefix, before = visits[visit]
            if arc + 1 < last:
                heapq.heappush(waiting, (before + regrets[arc + 1], visit, arc + 1))
            if labels[arc]:
                prefix = prefixes.setdefault(prefix * num_labels + labels[arc], len(prefixes))
            node = targets[arc]
            if prefix * (end + 1) + node in reached:
                break
            reached[prefix * (end + 1) + node] = True
            visits.append((visit, arc, prefix, regret))
            visit = len(visits) - 1
            if node == end:
                path = [0 for _ in range(0)]
                while visit:
                    path.append(visits[visit][1])
                    visit = visits[visit][0]
                paths.append(path)
                break
            arc, last = offsets[node], offsets[node + 1]
    return paths


@njit(nogil=True, cache=True)
def suffix_errors(
    sources: NDArray, targets: NDArray, labels: NDArray, reference: NDArray, errors: NDArray
) -> None:
    """Fill ``errors[n, j]``: the least edit distance of a path from ``n`` to ``reference[j:]``.

    The end's row is given, and the others start too high. A label below 0 is no word.
    """
    for arc in range(len(labels) - 1, -1, -1):
        here, there, label = errors[sources[arc]], errors[targets[arc]], labels[arc]
        for position in range(len(here)):
            here[position] = min(here[position], there[position] + (label >= 0))
        if label >= 0:
            for position in range(len(reference)):
                aligned = there[position + 1] + (label != reference[position])
                here[position] = min(here[position], aligned)
        if arc == 0 or sources[arc - 1] != sources[arc]:
            for position in range(len(reference) - 1, -1, -1):
                here[position] = min(here[position], here[position + 1] + 1)
