"""Edit-distance columns over a deterministic lattice, with their dominated entries dropped.

Entry ``j`` of a prefix's column is its distance from ``reference[:j]``. Arcs that share a source, a
target and a spelling form a *bundle*. Bundles are sorted by target and spelling, and those of state
``q`` are the rows ``arrivals[q]:arrivals[q + 1]`` of ``bundles``, which holds source and spelling.
Spelling ``s`` is ``phones[spellings[s]:spellings[s + 1]]``.
"""

from __future__ import annotations

from numpy.typing import NDArray

from asrstruct.kernels.cpu.subsets import DONE, FULL, MIX, OVER_BUDGET, kernel

FAR = 16000


@kernel
def bound_differences(
    arrivals: NDArray, bundles: NDArray, spellings: NDArray, phones: NDArray, reference: NDArray,
    bounds: NDArray, work: NDArray,
) -> None:  # fmt: skip
    size = len(reference) + 1
    for state in range(len(bounds) - 1, -1, -1):
        for bundle in range(arrivals[state], arrivals[state + 1]):
            source, spelling = bundles[bundle, 0], bundles[bundle, 1]
            if bundle == arrivals[state] or spelling != bundles[bundle - 1, 1]:
                for side in range(2):
                    for k in range(size):
                        for j in range(size):
                            work[side, k, j] = -work[0, j, k] if side else bounds[state, k, j]
                    for at in range(spellings[spelling + 1] - 1, spellings[spelling] - 1, -1):
                        for k in range(size - 1):
                            cost = reference[k] != phones[at]
                            for j in range(size):
                                work[side, k, j] = min(
                                    work[side, k, j] + 1, work[side, k + 1, j] + cost
                                )
                        for j in range(size):
                            work[side, size - 1, j] += 1
                        for k in range(size - 2, -1, -1):
                            for j in range(size):
                                work[side, k, j] = min(work[side, k, j], work[side, k + 1, j] + 1)
                for k in range(size):
                    for j in range(size):
                        work[0, k, j] = -work[1, j, k]
            for k in range(size):
                for j in range(size):
                    bounds[source, k, j] = max(bounds[source, k, j], work[0, k, j])


@kernel
def expand_columns(
    arrivals: NDArray, bundles: NDArray, spellings: NDArray, phones: NDArray, reference: NDArray,
    bounds: NDArray, dense: NDArray, firsts: NDArray, blocks: NDArray, states: NDArray,
    moves: NDArray, columns: NDArray, entries: NDArray, table: NDArray, progress: NDArray,
    allowance: int,
) -> int:  # fmt: skip
    size, mask = len(reference) + 1, len(table) - 1
    found, steps, stamp = progress[1], progress[2], progress[3]
    for column in range(found):
        slot = columns[column, 1] & mask
        while table[slot] >= 0:
            slot = (slot + 1) & mask
        table[slot] = column
        columns[column, 2] = columns[column, 5] = -1
    for state in range(progress[0], len(bounds)):
        count = firsts[state] + 0
        for bundle in range(arrivals[state], arrivals[state + 1]):
            source, spelling = bundles[bundle, 0], bundles[bundle, 1]
            if bundle == arrivals[state] or spelling != bundles[bundle - 1, 1]:
                stamp = bundle
            move = blocks[bundle]
            blocks[bundle + 1] = move + firsts[source + 1] - firsts[source]
            steps += 10 * (blocks[bundle + 1] - move)
            progress[1], progress[3], progress[4] = found, count, blocks[bundle + 1]
            if steps > allowance:
                return OVER_BUDGET
            if blocks[bundle + 1] > len(moves):
                return FULL
            for before in range(firsts[source], firsts[source + 1]):
                column = states[before]
                if columns[column, 2] != stamp:
                    first = end = columns[found, 0] + 0
                    if (
                        found + 2 > len(columns)
                        or first + size > len(entries)
                        or count >= len(states)
                    ):
                        progress[1], progress[3] = found, count
                        return FULL
                    low = entries[columns[column, 0]] >> 16
                    for j in range(low, size):
                        dense[j] = FAR
                    for at in range(columns[column, 0], columns[column + 1, 0]):
                        dense[entries[at] >> 16] = entries[at] & 0xFFFF
                    for j in range(low + 1, size):
                        dense[j] = min(dense[j], dense[j - 1] + 1)
                    for at in range(spellings[spelling], spellings[spelling + 1]):
                        diagonal = dense[low]
                        dense[low] += 1
                        for j in range(low + 1, size):
                            best = min(
                                min(dense[j], dense[j - 1]) + 1,
                                diagonal + (reference[j - 1] != phones[at]),
                            )
                            diagonal = dense[j]
                            dense[j] = best
                    for k in range(low, size):
                        own = dense[k]
                        if own < FAR:
                            for j in range(low, size):
                                if dense[j] >= own + bounds[state, k, j]:
                                    dense[j] = FAR
                            dense[k] = own
                    least, code = FAR, 0
                    for j in range(low, size):
                        least = min(least, dense[j])
                    for j in range(low, size):
                        if dense[j] < FAR:
                            entries[end] = (j << 16) + dense[j] - least
                            code = ((code ^ (code >> 29)) + entries[end] + 1) * MIX
                            end += 1
                    code = (code >> 32) & 0x7FFFFFFF
                    slot = code & mask
                    while table[slot] >= 0:
                        known = table[slot]
                        shift = columns[known, 0] - first
                        if columns[known, 1] == code and columns[known + 1, 0] == end + shift:
                            at = first
                            while at < end and entries[at] == entries[at + shift]:
                                at += 1
                            if at == end:
                                break
                        slot = (slot + 1) & mask
                    if table[slot] < 0:
                        table[slot] = found
                        columns[found, 1], columns[found, 2], columns[found, 5] = code, -1, -1
                        found += 1
                        columns[found, 0] = end
                    after = table[slot]
                    if columns[after, 5] < firsts[state]:
                        columns[after, 5] = count
                        states[count] = after
                        count += 1
                        steps += 60 + 6 * (end - first)
                    steps += size - low
                    columns[column, 2], columns[column, 3], columns[column, 4] = (
                        stamp,
                        columns[after, 5],
                        least,
                    )
                moves[move, 0], moves[move, 1] = columns[column, 3], columns[column, 4]
                move += 1
        firsts[state + 1] = count
        progress[0], progress[1], progress[2] = state + 1, found, steps
    return DONE
