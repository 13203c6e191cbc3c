"""Putting the nodes of a graph in order."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray


@njit(nogil=True, cache=True)
def topological_order(offsets: NDArray, targets: NDArray) -> NDArray:
    """The nodes that no cycle leads to, each after its predecessors, in O(arcs).

    The arcs of node ``n`` lead to ``targets[offsets[n]:offsets[n + 1]]``.
    """
    waiting = np.zeros(len(offsets) - 1, np.int64)
    for target in targets:
        waiting[target] += 1
    order, count = np.zeros(len(waiting), np.int64), 0
    for node in range(len(waiting)):
        if not waiting[node]:
            order[count] = node
            count += 1
    done = 0
    while done < count:
        for arc in range(offsets[order[done]], offsets[order[done] + 1]):
            waiting[targets[arc]] -= 1
            if not waiting[targets[arc]]:
                order[count] = targets[arc]
                count += 1
        done += 1
    return order[:count]


@njit(nogil=True, cache=True)
def depths(sources: NDArray, targets: NDArray, origin: int, num_nodes: int) -> NDArray:
    """The most arcs on a path from ``origin`` to each node, or -1 where there is no path.

    Each arc must come after those that lead to its source.
    """
    found = np.zeros(num_nodes, np.int64) - 1
    found[origin] = 0
    for arc in range(len(sources)):
        if found[sources[arc]] >= 0:
            found[targets[arc]] = max(found[targets[arc]], found[sources[arc]] + 1)
    return found
