"""Minimising the automaton of ``edit_columns``, and listing its arcs.

The lattice is minimal, so only columns of the same lattice state can be equivalent.
"""

from __future__ import annotations

from numpy.typing import NDArray

from asrstruct.kernels.cpu.subsets import MIX, kernel


@kernel
def merge_columns(
    departures: NDArray, blocks: NDArray, firsts: NDArray, finals: NDArray, moves: NDArray,
    table: NDArray, classes: NDArray, kept: NDArray, counts: NDArray,
) -> int:  # fmt: skip
    """Push costs towards the start, and merge equal states. Returns the number of classes.

    Args:
        departures: (lattice states + 1,) where each one's bundles start in ``blocks``.
        blocks: (bundles,) the row of ``moves`` for the first column of each bundle's source.
        firsts: (lattice states + 1,) each one's first state.
        finals: (states,) costs or -1; pushed in place.
        moves: (moves, 2) target state and cost; rewritten as target class and pushed cost.
        table: room for the least power of two above twice a lattice state's columns.
        classes: (states, 2), receives each state's class and the cost taken out of it.
        kept: (states,), receives a state of each class. Classes count from the lattice's end.
        counts: (lattice states,), receives the number of classes of each.
    """
    count = 0
    for node in range(len(counts) - 1, -1, -1):
        first, width, before = firsts[node], firsts[node + 1] - firsts[node], count
        mask = 1
        while mask < 2 * width:
            mask = 2 * mask + 1
        for slot in range(mask + 1):
            table[slot] = -1
        begin, end = departures[node] + 0, departures[node + 1] + 0
        for column in range(width):
            state = first + column
            least = finals[state] if finals[state] >= 0 else 1 << 30
            for bundle in range(begin, end):
                move = blocks[bundle] + column
                target = moves[move, 0]
                cost = moves[move, 1] + classes[target, 1]
                moves[move, 0], moves[move, 1] = classes[target, 0], cost
                least = cost if cost < least else least
            if finals[state] >= 0:
                finals[state] -= least
            code = finals[state] * MIX
            for bundle in range(begin, end):
                move = blocks[bundle] + column
                moves[move, 1] -= least
                code = (code + (moves[move, 1] << 24) + moves[move, 0]) * MIX
            slot = ((code ^ (code >> 29)) * MIX >> 32) & mask
            while table[slot] >= 0:
                other = kept[table[slot]]
                if finals[other] == finals[state]:
                    bundle = begin
                    while bundle < end:
                        move, known = blocks[bundle] + column, blocks[bundle] + other - first
                        if moves[move, 0] != moves[known, 0] or moves[move, 1] != moves[known, 1]:
                            break
                        bundle += 1
                    if bundle == end:
                        break
                slot = (slot + 1) & mask
            if table[slot] < 0:
                table[slot] = count
                kept[count] = state
                count += 1
            classes[state, 0], classes[state, 1] = table[slot], least
        counts[node] = count - before
    return count


@kernel
def list_arcs(
    node_offsets: NDArray, node_labels: NDArray, blocks: NDArray, firsts: NDArray, moves: NDArray,
    kept: NDArray, counts: NDArray, labels: NDArray, targets: NDArray, costs: NDArray,
) -> None:  # fmt: skip
    """Write the arcs of the classes, last class first. ``blocks`` is by lattice arc here."""
    last = index = len(kept) - 1
    used = 0
    for node in range(len(counts)):
        for _ in range(counts[node]):
            column = kept[index] - firsts[node]
            index -= 1
            for arc in range(node_offsets[node], node_offsets[node + 1]):
                move = blocks[arc] + column
                labels[used] = node_labels[arc]
                targets[used] = last - moves[move, 0]
                costs[used] = moves[move, 1]
                used += 1
