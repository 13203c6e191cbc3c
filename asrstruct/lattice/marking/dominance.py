"""Marking by determinisation with edit-distance columns, less the entries that cannot win."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.column_classes import list_arcs, merge_columns
from asrstruct.kernels.cpu.edit_bounds import FAR, Bundles, bound_differences
from asrstruct.kernels.cpu.edit_columns import BATCH, ENTRIES, expand_columns
from asrstruct.kernels.cpu.shorts import WIDTH
from asrstruct.lattice.marking.budget import Budget
from asrstruct.lattice.marking.buffers import hash_table, make_room, offsets_of
from asrstruct.lattice.marking.bundling import bundle_arcs, position_bands
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.sequences import Sequences

# Buffers grow by a quarter, and their indices are 32 bits wide.
_INDEXABLE = 1_700_000_000


class _Expansion(NamedTuple):
    """The deterministic automaton of ``expand_columns``, before it is minimised."""

    firsts: NDArray
    blocks: NDArray
    moves: NDArray


def mark_by_dominance(
    lattice: Sequences,
    names: NDArray,
    reference: Sequence[int],
    pronunciations: Sequence[Sequence[int]],
    budget: Budget,
) -> ErrorMarks:
    """Bound backwards, expand forwards, and minimise backwards. ``names`` renames the labels."""
    bundles, bundle_of = bundle_arcs(lattice, reference, pronunciations)
    bands = position_bands(bundles, lattice.finals, len(reference), budget)
    expansion = _expand(bundles, bands, _bounds(bundles, bands, lattice.finals, budget), budget)
    lattice = lattice._replace(labels=names[lattice.labels])
    return _minimise(lattice, bundles, bundle_of, expansion, len(reference), budget)


def _bounds(bundles: Bundles, bands: NDArray, finals: NDArray, budget: Budget) -> NDArray:
    """Each node's matrix of bounds. Where it starts is written to ``bands``."""
    sizes = ((bands[:, 1] - bands[:, 0] + WIDTH) & -WIDTH) ** 2
    reaches = ((bands[:, 3] - bands[:, 2] + WIDTH) & -WIDTH) ** 2
    bands[:, 4] = np.cumsum(sizes) - sizes
    work = reaches[bundles.targets] @ (bundles.ends - bundles.starts + 2)
    largest = int(reaches.max()) + WIDTH
    budget.spend(2 * sizes.sum() + 6 * largest + work // 256)
    sizes[-1] += WIDTH
    bounds = np.repeat(np.where(finals, 0, FAR).astype(np.int16), sizes)
    bound_differences(bundles, bands, bounds, *np.zeros((3, largest), np.int16))
    return bounds


def _expand(bundles: Bundles, bands: NDArray, bounds: NDArray, budget: Budget) -> _Expansion:
    size = len(bundles.reference)
    drafts = BATCH * (ENTRIES + size)
    scratch = np.zeros((3, size), np.int16)
    firsts, blocks = np.zeros(len(bands) + 1, np.int64), np.zeros(len(bundles.runs) + 1, np.int64)
    states, moves = np.zeros(4096, np.int32), np.empty((16384, 2), np.int32)
    pool, table = np.empty(16384 + drafts, np.int32), hash_table(1000, np.int64)
    firsts[1], pool[: ENTRIES + 1] = 1, (1, 0, -1, 0, 0, 0)
    progress = np.array([0, 1, 1, ENTRIES + 1, 0, 0, 0], np.int64)
    while True:
        expand_columns(
            bundles, bands, bounds, scratch, firsts, blocks, states, moves, pool, table,
            progress, budget.left,
        )  # fmt: skip
        bundle, count, columns, end, _, steps, done = progress.tolist()
        if steps > budget.left or max(end + drafts, count) > _INDEXABLE:
            raise budget.exceeded()
        if bundle == len(bundles.runs):
            budget.spend(steps - 4 * end - 24 * columns)  # The pool and its table are freed.
            return _Expansion(firsts, blocks, moves)
        make_room(pool, end + drafts)
        make_room(states, count + 2 * BATCH)
        make_room(moves, blocks[bundle] + done + BATCH)
        if 2 * columns > len(table):
            del table
            table = hash_table(2 * columns if columns < 1 << 20 else columns, np.int64)
            progress[4] = 0


def _minimise(
    lattice: Sequences,
    bundles: Bundles,
    bundle_of: NDArray,
    expansion: _Expansion,
    length: int,
    budget: Budget,
) -> ErrorMarks:
    firsts, blocks, moves = expansion
    widths = firsts[1:] - firsts[:-1]
    # A column's last entry is its best, and scores 0.
    finals = np.repeat(np.where(lattice.finals, length, -1).astype(np.int32), widths)
    classes, kept = np.empty((len(finals), 2), np.int32), np.empty(len(finals), np.int32)
    counts = np.empty(len(widths), np.int64)
    departures = offsets_of(bundles.sources, len(widths))
    leaving, table = blocks[np.argsort(bundles.sources)], hash_table(widths.max())
    count = merge_columns(departures, leaving, firsts, finals, moves, table, classes, kept, counts)
    kept, start_cost = kept[:count], classes[0, 1]
    del classes

    offsets = np.zeros(count + 1, np.int64)
    np.cumsum(np.repeat(lattice.degrees, counts), out=offsets[1:])
    budget.spend(12 * offsets[-1])
    labels, targets, costs = (np.empty(offsets[-1], np.int32) for _ in range(3))
    list_arcs(
        lattice.offsets, lattice.labels, blocks[bundle_of], firsts, moves, kept, counts,
        labels, targets, costs,
    )  # fmt: skip
    finals = finals[kept[::-1]]
    costs[: offsets[1]] += start_cost
    if finals[0] >= 0:
        finals[0] += start_cost
    return ErrorMarks(offsets, labels, targets, costs, finals)
