"""Determinising a lattice with edit-distance columns, less their dominated entries.

Entry ``j`` of a prefix's column is its score, as in ``edit_bounds``, against the reference up to
position ``j``. A state is a node and a column. Each distinct column is stored once, in an int32
pool: the fields below, and then ``position << 16 | score`` for each entry that can still win.
Scores fall from one entry to the next, and are shifted so that the last is 0.
"""

from __future__ import annotations

from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from asrstruct.kernels.cpu.edit_bounds import FAR, Bundles
from asrstruct.kernels.cpu.shorts import (
    WIDTH,
    below,
    equal,
    lesser,
    load,
    plus,
    prefetch,
    running_least,
    shifted,
    splat,
    store,
)
from asrstruct.kernels.cpu.subsets import MIX, helper, kernel

# The number of entries; the latest state with this column; and the latest run that left it, with
# the state that this led to and the cost.
LENGTH, STATE, RUN, TARGET, COST, ENTRIES = range(6)
_ORIGIN, _HASH = STATE, RUN
_LOW_HALF = 0xFFFFFFFF
BATCH = 32


@helper
def _append(
    bundles: Bundles, bundle: int, pool: NDArray, column: int, high: int, dense: NDArray
) -> int:
    """Write the column after a bundle to ``dense``, from the position returned up to ``high``."""
    first = column + ENTRIES
    low = pool[first] >> 16
    for at in range(first, first + pool[column + LENGTH]):
        for j in range(pool[at] >> 16, high + 1, WIDTH):
            store(dense, j, splat(pool[at]))
    for at in range(bundles.starts[bundle], bundles.ends[bundle]):
        earlier = best = splat(FAR)
        phone = splat(bundles.phones[at])
        for j in range(low, high + 1, WIDTH):
            values = load(dense, j)
            score = plus(equal(load(bundles.reference, j), phone), splat(-1))
            best = running_least(best, lesser(values, plus(shifted(earlier, values), score)))
            earlier = values
            store(dense, j, best)
    return low


@helper
def _prune(
    dense: NDArray, low: int, band: NDArray, bounds: NDArray, limits: NDArray, kept: NDArray
) -> int:
    """Write to ``kept`` the positions of the band that no other dominates, and count them."""
    count, earlier = 0, splat(FAR)
    first, last = band[0], band[1]
    for j in range(low, last + 1, WIDTH):
        values = load(dense, j)
        falls = below(values, shifted(earlier, values))
        earlier = values
        while falls:
            position = j + trailing_zeros(falls)
            falls &= falls - 1
            kept[count] = position
            count += (first <= position) & (position <= last)
    stride = (last - first + WIDTH) & -WIDTH
    corner = band[4] - first * stride - first
    for j in range(kept[0], kept[count - 1] + 1, WIDTH):
        limit = splat(FAR)
        for at in range(count):
            row = load(bounds, corner + kept[at] * stride + j)
            limit = lesser(limit, plus(row, splat(dense[kept[at]])))
        store(limits, j, limit)
    alive = 0
    for at in range(count):
        position = kept[at]
        kept[alive] = position
        alive += dense[position] < limits[position]
    return alive


@helper
def _hash(pool: NDArray, column: int) -> int:
    code = 0
    for at in range(column + ENTRIES, column + ENTRIES + pool[column + LENGTH]):
        code = (code + pool[at] + 1) * MIX
    return ((code ^ (code >> 29)) * MIX >> 32) & 0x7FFFFFFF


@helper
def _slot(pool: NDArray, column: int, code: int, table: NDArray) -> int:
    """The slot of ``table`` that holds an equal column, or else the empty one where it belongs."""
    slot, end = code & (len(table) - 1), ENTRIES + pool[column + LENGTH]
    while table[slot] >= 0:
        known, at = table[slot] & _LOW_HALF, ENTRIES
        if table[slot] >> 32 == code and pool[known + LENGTH] == pool[column + LENGTH]:
            while at < end and pool[known + at] == pool[column + at]:
                at += 1
            if at == end:
                break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@helper
def _draft(
    bundles: Bundles, bundle: int, band: NDArray, bounds: NDArray, scratch: NDArray,
    pool: NDArray, column: int, draft: int,
) -> None:  # fmt: skip
    """Write the successor of ``column`` at ``draft``, with its origin, hash and cost."""
    dense, kept = scratch[0], scratch[2]
    low = _append(bundles, bundle, pool, column, band[1], dense)
    alive = _prune(dense, low, band, bounds, scratch[1], kept)
    least = dense[kept[alive - 1]]
    for at in range(alive):
        pool[draft + ENTRIES + at] = (kept[at] << 16) + dense[kept[at]] - least
    pool[draft + LENGTH], pool[draft + _ORIGIN] = alive, column
    pool[draft + _HASH] = _hash(pool, draft)
    pool[draft + COST] = least + bundles.ends[bundle] - bundles.starts[bundle]


@kernel
def expand_columns(
    bundles: Bundles, bands: NDArray, bounds: NDArray, scratch: NDArray, firsts: NDArray,
    blocks: NDArray, states: NDArray, moves: NDArray, pool: NDArray, table: NDArray,
    progress: NDArray, allowance: int,
) -> None:  # fmt: skip
    """Take each bundle from each state of its source, until ``allowance`` is spent.

    It also stops where a buffer lacks room for a batch; enlarge that and call again. A batch's
    columns are drafted beyond the pool's end before any is looked up, so that cache misses overlap.

    Args:
        bands, bounds: as ``bound_differences`` leaves them.
        scratch: (3, positions + 16) int16.
        firsts: (nodes + 1,), receives each node's first state.
        blocks: (bundles + 1,), receives each bundle's first move.
        states: (room,) each state's column.
        moves: (room, 2) for each bundle and state of its source, the next state and the cost.
        table: int64, a hash table of ``hash << 32 | column``, or -1.
        progress: int64 counts of bundles, states, columns, the pool's length, the part of it that
            ``table`` holds, units of budget, and the next bundle's moves made.
    """
    bundle, count, found = progress[0], progress[1], progress[2]
    end, column, steps = progress[3], progress[4], progress[5]
    while column < end:
        code = _hash(pool, column)
        table[_slot(pool, column, code, table)] = code << 32 | column
        column += ENTRIES + pool[column + LENGTH]
    mask, done = len(table) - 1, progress[6]
    while bundle < len(bundles.sources) and steps <= allowance:
        source, node, run = bundles.sources[bundle], bundles.targets[bundle], bundles.runs[bundle]
        band, length = bands[node], bundles.ends[bundle] - bundles.starts[bundle]
        first, left = firsts[source] + done, firsts[source + 1] - firsts[source] - done
        batch, move = left if left < BATCH else BATCH, blocks[bundle] + done
        if (
            (move + BATCH > len(moves))
            | (count + 2 * BATCH > len(states))
            | (end + BATCH * (ENTRIES + scratch.shape[1]) > len(pool))
            | (2 * found > len(table))
        ):
            break
        drafts = draft = end
        for state in range(first, first + batch):
            column = states[state]
            prefetch(pool, states[state + 4])
            if pool[column + RUN] != run:
                _draft(bundles, bundle, band, bounds, scratch, pool, column, drafts)
                prefetch(table, pool[drafts + _HASH] & mask)
                drafts += ENTRIES + pool[drafts + LENGTH]
        while draft < drafts:
            prefetch(pool, table[pool[draft + _HASH] & mask] << 32 >> 32)
            draft += ENTRIES + pool[draft + LENGTH]
        draft = end
        while draft < drafts:
            column, code, alive = pool[draft + _ORIGIN], pool[draft + _HASH], pool[draft + LENGTH]
            pool[column + RUN], pool[column + COST] = run, pool[draft + COST]
            slot = _slot(pool, draft, code, table)
            if table[slot] < 0:
                table[slot] = code << 32 | end
                for at in range(ENTRIES + alive):
                    pool[end + at] = pool[draft + at]
                pool[end + STATE] = pool[end + RUN] = -1
                end += ENTRIES + alive
                found += 1
                steps += 4 * (ENTRIES + alive) + 24
            after = table[slot] & _LOW_HALF
            if pool[after + STATE] < firsts[node]:
                pool[after + STATE] = count
                states[count] = after
                count += 1
                steps += 16
            pool[column + TARGET] = pool[after + STATE]
            draft += ENTRIES + alive
            steps += 8 + ((length + alive) * (band[1] - band[0]) >> 7)
        for at in range(batch):
            column = states[first + at]
            moves[move + at, 0], moves[move + at, 1] = pool[column + TARGET], pool[column + COST]
        steps += 9 * batch
        done += batch
        if batch == left:
            bundle += 1
            blocks[bundle], firsts[node + 1], done = move + batch, count, 0
    progress[0], progress[1], progress[2] = bundle, count, found
    progress[3], progress[4], progress[5], progress[6] = end, end, steps, done
