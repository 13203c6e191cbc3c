"""Making an unweighted acyclic graph deterministic and minimal.

These kernels allocate nothing, which keeps their compilation short. Indices are int32.
"""

from __future__ import annotations

from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from asrstruct.kernels.cpu.uncounted import uncounted_jit

_OPTIONS = {"no_cfunc_wrapper": True, "no_rewrites": True, "error_model": "numpy"}
kernel = uncounted_jit(nogil=True, cache=True, **_OPTIONS)
# Only kernels can call a helper.
helper = uncounted_jit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)

MIX = 0x2545F4914F6CDD1D
DONE, FULL, OVER_BUDGET = 0, 1, 2


@kernel
def expand_subsets(
    node_offsets: NDArray,
    node_labels: NDArray,
    node_targets: NDArray,
    scratch: NDArray,
    heads: NDArray,
    present: NDArray,
    subsets: NDArray,
    members: NDArray,
    arcs: NDArray,
    table: NDArray,
    progress: NDArray,
    allowance: int,
) -> int:
    """The subset construction, breadth first. Returns DONE, FULL or OVER_BUDGET.

    After FULL, enlarge what lacks room for one more subset's successors and call again.

    Args:
        node_offsets: (nodes + 1,) where each node's arcs start. Label 0 is no word.
        scratch: (3, nodes + arcs) zeros.
        heads: (labels,) filled with -1.
        present: (labels / 64,) int64 zeros, a bit for each label.
        subsets: (room, 5) first member, first arc, whether final, lowest member and hash.
        members: (room,) the nodes of each subset, before following arcs without words.
        arcs: (room, 2) label and target, sorted by label within a subset.
        table: (a power of two, twice the room of subsets) filled with -1.
        progress: int64 counts of subsets expanded, subsets found, arcs and steps.
    """
    state, found, used, steps = progress[0], progress[1], progress[2], progress[3]
    last, mask, stamp = len(node_offsets) - 2, len(table) - 1, 0
    for other in range(1, found):
        slot = subsets[other, 4] & mask
        while table[slot] >= 0:
            slot = (slot + 1) & mask
        table[slot] = other
    while state < found:
        if steps > allowance:
            return OVER_BUDGET
        if (
            found + len(heads) >= len(subsets)
            or used + len(heads) > len(arcs)
            or subsets[found, 0] + len(node_labels) > len(members)
        ):
            return FULL
        stamp += 1
        depth = 0
        for at in range(subsets[state, 0], subsets[state + 1, 0]):
            scratch[0, members[at]] = stamp
            scratch[1, depth] = members[at]
            depth += 1
        while depth:
            depth -= 1
            node = scratch[1, depth]
            steps += 1 + node_offsets[node + 1] - node_offsets[node]
            for arc in range(node_offsets[node], node_offsets[node + 1]):
                label, target = node_labels[arc], node_targets[arc]
                if label:
                    scratch[2, arc] = heads[label]
                    heads[label] = arc
                    present[label >> 6] |= 1 << (label & 63)
                elif scratch[0, target] != stamp:
                    scratch[0, target] = stamp
                    scratch[1, depth] = target
                    depth += 1
        subsets[state, 2] = scratch[0, last] == stamp
        for block in range(len(present)):
            while present[block]:
                word = 64 * block + trailing_zeros(present[block])
                present[block] &= present[block] - 1
                stamp += 1
                first = end = subsets[found, 0] + 0
                lowest, code = last, 0
                link = heads[word]
                heads[word] = -1
                while link >= 0:
                    target = node_targets[link]
                    if scratch[0, target] != stamp:
                        scratch[0, target] = stamp
                        members[end] = target
                        end += 1
                        lowest = target if target < lowest else lowest
                        mixed = (target + 1) * MIX
                        code += mixed ^ (mixed >> 29)
                    link = scratch[2, link]
                code = (code * MIX >> 32) & 0x7FFFFFFF
                slot = code & mask
                while table[slot] >= 0:
                    known = table[slot]
                    at, stop = subsets[known, 0] + 0, subsets[known + 1, 0]
                    if subsets[known, 4] == code and stop - at == end - first:
                        while at < stop and scratch[0, members[at]] == stamp:
                            at += 1
                        if at == stop:
                            break
                    slot = (slot + 1) & mask
                if table[slot] < 0:
                    table[slot] = found
                    subsets[found, 3], subsets[found, 4] = lowest, code
                    found += 1
                    subsets[found, 0] = end
                    steps += 64 + 6 * (end - first)
                arcs[used, 0], arcs[used, 1] = word, table[slot]
                used += 1
                steps += 16
        state += 1
        steps += len(present)
        subsets[state, 1] = used
        progress[0], progress[1], progress[2], progress[3] = state, found, used, steps
    return DONE


@kernel
def merge_subsets(
    order: NDArray, subsets: NDArray, arcs: NDArray, table: NDArray, classes: NDArray,
    states: NDArray, merged: NDArray,
) -> int:  # fmt: skip
    """Merge subsets that accept the same suffixes, taking them in ``order``, successors first.

    Writes each subset's class, or -1 if it accepts nothing; each class's first arc and finality to
    ``states`` (subsets + 1, 2); and its labels and target classes to ``merged`` (arcs, 2).
    ``table`` is a hash table filled with -1. Returns the number of classes.
    """
    count, mask = 0, len(table) - 1
    states[0, 0] = 0
    for index in range(len(order)):
        subset = order[index]
        first = end = states[count, 0] + 0
        final = subsets[subset, 2]
        code = final + 0
        for arc in range(subsets[subset, 1], subsets[subset + 1, 1]):
            target = classes[arcs[arc, 1]]
            if target >= 0:
                merged[end, 0], merged[end, 1] = arcs[arc, 0], target
                code = ((code ^ (code >> 29)) + (target << 24) + arcs[arc, 0]) * MIX
                end += 1
        classes[subset] = -1
        if end == first and not final:
            continue
        slot = (code >> 32) & mask
        while table[slot] >= 0:
            known = table[slot]
            shift = states[known, 0] - first
            if states[known, 1] == final and states[known + 1, 0] == end + shift:
                at = first
                while (
                    at < end
                    and merged[at, 0] == merged[at + shift, 0]
                    and merged[at, 1] == merged[at + shift, 1]
                ):
                    at += 1
                if at == end:
                    break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = count
            states[count, 1] = final
            count += 1
            states[count, 0] = end
        classes[subset] = table[slot]
    return count
