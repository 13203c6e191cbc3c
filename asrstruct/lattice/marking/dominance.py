"""Marking by determinisation with edit-distance columns, less the entries that cannot win."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.column_classes import list_arcs, merge_columns
from asrstruct.kernels.cpu.edit_columns import FAR, bound_differences, expand_columns
from asrstruct.kernels.cpu.subsets import DONE, OVER_BUDGET
from asrstruct.lattice.marking.budget import Budget
from asrstruct.lattice.marking.buffers import hash_table, make_room, offsets_of
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.sequences import word_sequences

STATS: dict = {}


def mark_by_dominance(
    sources: NDArray,
    targets: NDArray,
    labels: NDArray,
    reference: Sequence[int],
    spellings: Sequence[Sequence[int]],
    budget: Budget,
) -> ErrorMarks:
    lattice = word_sequences(sources, targets, labels, budget)
    nodes, size = len(lattice.finals), len(reference) + 1
    spoken = set(reference)
    kinds: dict[tuple[int, ...], int] = {}
    kind_of = np.array(
        [
            kinds.setdefault(tuple([p if p in spoken else -1 for p in s]), len(kinds))
            for s in spellings
        ]
    )
    starts = np.cumsum([0, *map(len, kinds)])
    phones = np.array([p for kind in kinds for p in kind], np.int64)
    degrees = np.diff(lattice.offsets)
    keys = (
        lattice.targets.astype(np.int64) * len(kinds) + kind_of[lattice.labels]
    ) * nodes + np.repeat(np.arange(nodes), degrees)
    keys, bundle_of = np.unique(keys, return_inverse=True)
    bundles = np.stack([keys % nodes, keys // nodes % len(kinds)], 1)
    arrivals = offsets_of(keys // (nodes * len(kinds)), nodes)
    problem = (arrivals, bundles, starts, phones, np.array(reference, np.int64))
    budget.spend(2 * nodes * size * size + len(bundles) * size * size // 8)
    bounds = np.full((nodes, size, size), -FAR, np.int16)
    bounds[lattice.finals] = np.arange(size) - np.arange(size)[:, None]
    bound_differences(*problem, bounds, np.empty((2, size, size), np.int16))
    firsts, blocks = np.zeros(nodes + 1, np.int64), np.zeros(len(bundles) + 1, np.int64)
    firsts[1] = 1
    states, moves = np.zeros(4096, np.int32), np.empty((16384, 2), np.int32)
    columns, entries = np.zeros((1024, 6), np.int32), np.zeros(8192 + size, np.int32)
    columns[1, 0] = 1
    progress = np.array([1, 1, 0, 0, 0], np.int64)
    while True:
        status = expand_columns(
            *problem,
            bounds,
            np.empty(size, np.int16),
            firsts,
            blocks,
            states,
            moves,
            columns,
            entries,
            hash_table(len(columns)),
            progress,
            min(budget.left, 12_000_000_000),
        )
        _, found, steps, count, used = progress.tolist()
        if status == OVER_BUDGET:
            STATS.update(nodes=nodes, arcs=len(lattice.labels), at=progress[0], states=count)
            raise budget.exceeded()
        if status == DONE:
            break
        make_room(entries, int(columns[found, 0]) + size)
        make_room(columns, found + 2)
        make_room(states, count + 1)
        make_room(moves, used)
    budget.spend(steps)
    count = int(firsts[-1])
    STATS.update(
        nodes=nodes,
        arcs=len(lattice.labels),
        bundles=len(bundles),
        pairs=len(np.unique(keys // nodes)),
        states=count,
        columns=found,
        live=columns[found, 0] / found,
        moves=blocks[-1],
    )
    live = entries[: columns[found, 0]]
    endings = np.minimum.reduceat((live & 0xFFFF) + (size - 1 - (live >> 16)), columns[:found, 0])
    widths = np.diff(firsts)
    finals = np.where(np.repeat(lattice.finals, widths), endings[states[:count]], np.int32(-1))
    classes, kept, counts = (
        np.empty((count, 2), np.int32),
        np.empty(count, np.int32),
        np.empty(nodes, np.int64),
    )
    count = merge_columns(
        offsets_of(bundles[:, 0], nodes),
        blocks[np.argsort(bundles[:, 0])],
        firsts,
        finals,
        moves,
        hash_table(widths.max()),
        classes,
        kept,
        counts,
    )
    offsets = np.zeros(count + 1, np.int64)
    np.cumsum(np.repeat(degrees, counts), out=offsets[1:])
    budget.spend(12 * offsets[-1])
    arcs = [np.empty(offsets[-1], np.int32) for _ in range(3)]
    list_arcs(
        lattice.offsets,
        lattice.labels,
        blocks[bundle_of],
        firsts,
        moves,
        kept[:count],
        counts,
        *arcs,
    )
    finals = finals[kept[:count][::-1]]
    arcs[2][: offsets[1]] += classes[0, 1]
    if finals[0] >= 0:
        finals[0] += classes[0, 1]
    return ErrorMarks(offsets, *arcs, finals)
