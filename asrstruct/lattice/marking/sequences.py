"""A lattice's word sequences, as a minimal deterministic acceptor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.subsets import DONE, OVER_BUDGET, expand_subsets, merge_subsets
from asrstruct.lattice.marking.budget import Budget
from asrstruct.lattice.marking.buffers import hash_table, make_room, offsets_of

# Spending no more than this keeps indices within 32 bits.
_INDEXABLE_UNITS = 10_000_000_000


class Sequences(NamedTuple):
    """Arrays as in ``ErrorMarks``, but without costs: ``finals`` is boolean."""

    offsets: NDArray
    labels: NDArray
    targets: NDArray
    finals: NDArray

    @property
    def degrees(self) -> NDArray:
        return self.offsets[1:] - self.offsets[:-1]


def word_sequences(
    sources: NDArray, targets: NDArray, labels: NDArray, budget: Budget
) -> Sequences:
    """Determinise and minimise a graph whose arcs lead to higher nodes. Label 0 is no word."""
    subsets, arcs = _determinise(sources, targets, labels, budget)
    count = len(subsets) - 1
    # A subset's lowest node rises along every arc.
    order = np.argsort(-subsets[:count, 3], kind="stable")
    classes, states = np.empty(count, np.int32), np.empty((count + 1, 2), np.int32)
    merged = np.empty_like(arcs)
    count = merge_subsets(order, subsets, arcs, hash_table(count), classes, states, merged)
    if classes[0] < 0:
        raise ValueError("no path leads from the first node to the last")
    degrees = (states[1 : count + 1, 0] - states[:count, 0])[::-1]
    offsets = np.zeros(count + 1, np.int64)
    np.cumsum(degrees, out=offsets[1:])
    rows = np.arange(offsets[-1]) + np.repeat(states[:count, 0][::-1] - offsets[:-1], degrees)
    return Sequences(
        offsets, merged[:, 0][rows], count - 1 - merged[:, 1][rows], states[:count, 1][::-1] != 0
    )


def _determinise(
    sources: NDArray, targets: NDArray, labels: NDArray, budget: Budget
) -> tuple[NDArray, NDArray]:
    nodes, words = int(targets.max(initial=0)) + 1, int(labels.max(initial=0)) + 1
    order = np.argsort(sources, kind="stable")
    offsets = offsets_of(sources, nodes)
    graph = offsets, labels[order].astype(np.int32), targets[order].astype(np.int32)
    heads, present = np.full(words, -1, np.int32), np.zeros(words // 64 + 1, np.int64)
    subsets = np.zeros((1024 + 2 * words, 5), np.int32)
    members = np.zeros(8192 + 4 * len(labels), np.int32)
    arcs = np.empty((8192 + 2 * words, 2), np.int32)
    subsets[1, 0] = 1
    progress = np.array([0, 1, 0, 0], np.int64)
    allowance = min(budget.left, _INDEXABLE_UNITS)
    while True:
        scratch, table = np.zeros((3, nodes + len(labels)), np.int32), hash_table(len(subsets))
        status = expand_subsets(
            *graph, scratch, heads, present, subsets, members, arcs, table, progress, allowance
        )
        _, found, used, steps = progress.tolist()
        if status == OVER_BUDGET:
            raise budget.exceeded()
        if status == DONE:
            budget.spend(steps)
            return subsets[: found + 1], arcs[:used]
        make_room(members, int(subsets[found, 0]) + len(labels))
        make_room(subsets, found + words + 1)
        make_room(arcs, used + words)
