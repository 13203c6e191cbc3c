"""Splitting the nodes of an acyclic graph by n-gram history."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.ngram import NgramAutomaton, step


@njit(nogil=True, cache=True)
def expand(
    model: NgramAutomaton,
    offsets: NDArray,
    targets: NDArray,
    words: NDArray,
    arcs: NDArray,
    log_probs: NDArray,
) -> int:
    """Compose a graph with ``model``. Return the number of arcs, or -1 if there is no room.

    The graph's node ``n`` has the arcs ``offsets[n]:offsets[n + 1]``, which lead to higher
    ``targets`` and carry the model's ``words``, or -1 for none. The result is ordered alike, and
    has a single last node. ``arcs`` (3, room) receives each new arc's source, target and original
    arc, and ``log_probs`` (room,) its score, with the sentence end if it enters the last node.
    """
    end = len(offsets) - 2
    # Until a node's turn comes, the new arcs into it form a list: each holds the previous one
    # in place of its target.
    latest = np.full(end + 1, -1)
    arriving = np.empty(len(log_probs), np.int32)
    node_of = np.full(len(model.backoffs), -1)
    states = np.empty(len(model.backoffs), np.int64)
    states[0] = model.start
    first, nodes, count = 0, 1, 0
    for node in range(end + 1):
        new = latest[node]
        while new >= 0:
            state = arriving[new]
            if node == end:
                log_probs[new] += model.endings[state]
                state = 0
            if node_of[state] < first:
                node_of[state], states[nodes - first] = nodes, state
                nodes += 1
            previous = arcs[1, new]
            arcs[1, new] = node_of[state]
            new = previous
        if count + (nodes - first) * (offsets[node + 1] - offsets[node]) > len(log_probs):
            return -1
        for source in range(first, nodes):
            for arc in range(offsets[node], offsets[node + 1]):
                log_probs[count], arriving[count] = 0.0, states[source - first]
                if words[arc] >= 0:
                    log_probs[count], arriving[count] = step(model, arriving[count], words[arc])
                arcs[0, count], arcs[1, count], arcs[2, count] = source, latest[targets[arc]], arc
                latest[targets[arc]] = count
                count += 1
        first = nodes
    return count
