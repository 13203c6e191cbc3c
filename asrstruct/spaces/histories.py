"""Splitting a lattice so that each step to a word knows the words before it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Dag
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.spaces.segment_lattice import BOUNDARY, Graph, Pairs, SegmentLattice

LONGEST = 3
_BITS = 21  # of a history's code, for each of its words


@njit(nogil=True, cache=True)
def _split(
    sources: NDArray, targets: NDArray, labels: NDArray, is_end: NDArray, mask: int
) -> tuple[NDArray, NDArray]:
    """Rows of (source, target, original arc, history), and each old node's first new one.

    A label is a word less ``BOUNDARY``, or negative on a segment. Arcs are sorted by target.
    """
    histories, rows = [0][:0], [(0, 0, 0, 0)][:0]
    firsts, arc = np.zeros(len(is_end) + 1, np.int64), 0
    numbers = {(0, 0): 0}
    numbers.clear()
    for node in range(len(is_end)):
        if is_end[node]:
            numbers[node, 0] = len(histories)
            histories.append(0)
        while arc < len(sources) and targets[arc] == node:
            for source in range(firsts[sources[arc]], firsts[sources[arc] + 1]):
                before = after = histories[source]
                if is_end[node]:
                    after = 0
                elif labels[arc] >= 0:
                    after = (before << _BITS | labels[arc]) & mask
                if (node, after) not in numbers:
                    numbers[node, after] = len(histories)
                    histories.append(after)
                rows.append((source, numbers[node, after], arc, before))
            arc += 1
        firsts[node + 1] = len(histories)
    table = np.empty((4, len(rows)), np.int64)
    for number, row in enumerate(rows):
        table[:, number] = row
    return table, firsts


def with_histories(lattice: SegmentLattice, length: int) -> SegmentLattice:
    """The same paths and segments, with ``histories`` of up to ``LONGEST`` words."""
    count, device = len(lattice.scores), lattice.lengths.device
    said, *both = moved((lattice.pairs.word, lattice.graph, lattice.reference_graph), CPU)
    labels = np.append(np.full(count, -1), said.numpy() - BOUNDARY)

    def tensor(array: NDArray) -> Tensor:
        return moved(torch.from_numpy(array), device)

    graphs = [graph for graph in both if graph is not None]
    dags, parts = [], []
    for dag, ids in graphs:
        sources, targets, levels, starts, finals, items = (x.numpy() for x in (*dag[:5], ids))
        is_end = np.isin(np.arange(dag.num_nodes), [starts, finals])
        rows, firsts = _split(sources, targets, labels[items], is_end, (1 << _BITS * length) - 1)
        rows = rows[:, np.argsort(rows[1], kind="stable")]
        levels = np.unique(np.searchsorted(np.sort(rows[2]), levels))
        arrays = (rows[0], rows[1], levels, firsts[starts], firsts[finals])
        dags.append(Dag(*map(tensor, arrays), int(firsts[-1])))  # type: ignore[call-arg, arg-type]
        parts.append(np.stack([items[rows[2]], rows[3]]))

    items, codes = np.concatenate(parts, 1)
    is_pair = items >= count
    chosen, ranks = distinct_rows(items[is_pair], codes[is_pair])
    origins, codes = tensor(items[is_pair][chosen] - count), codes[is_pair][chosen]
    items[is_pair] = count + ranks
    split = [*map(Graph, dags, tensor(items).split([part.shape[1] for part in parts]))]
    words = (codes >> _BITS * np.arange(length)[:, None]) % (1 << _BITS) + BOUNDARY
    scores = lattice.pair_scores
    return replace(
        lattice,
        lm=lattice.lm[origins],
        pairs=Pairs(*(axis[origins] for axis in lattice.pairs)),
        graph=split[0],
        reference_graph=split[1] if len(split) > 1 else None,
        marks={},
        pair_scores=scores[origins] if isinstance(scores, Tensor) and scores.ndim else scores,
        histories=tensor(words),
    )
