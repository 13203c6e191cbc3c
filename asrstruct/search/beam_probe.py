"""A rehearsal of the beam search that keeps no arcs, and so tells cheaply what a beam would do.

Kaldi's lattice decoder has no limit on its active states and cannot be interrupted, so it is only
given beams that are known to be affordable.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.graph_arrays import Transducer

_MOST_IN_A_FRAME, _MOST_KEPT = 1 << 20, 1 << 25


class Tokens(NamedTuple):
    """The active states and their least costs; ``offsets[t]:offsets[t + 1]`` after t frames."""

    offsets: NDArray
    states: NDArray
    costs: NDArray


class Rehearsal(NamedTuple):
    """``best_costs`` has the least cost after each frame, until the paths or the budget ran out.

    There are ``tokens`` if a final state was reached, unless they were too many to keep.
    """

    best_costs: NDArray
    affordable: bool
    reached_final: bool
    tokens: Tokens | None


def rehearse(graph: Transducer, scores: NDArray, beam: float, budget: int) -> Rehearsal:
    """Search ``scores`` (frames, labels), giving up after ``budget`` active states in all."""
    slots = np.zeros(len(graph.states), np.int32)  # only the pages that are touched cost anything
    capacity = min(len(graph.states), _MOST_IN_A_FRAME)
    room = min(budget, _MOST_KEPT)
    tokens = Tokens(np.zeros(len(scores) + 2, np.int64), np.empty(room, np.int32), np.empty(room))
    best_costs, affordable, reached_final = _rehearse(
        graph, scores, float(beam), budget, slots, capacity, tokens
    )
    whole = reached_final and tokens.offsets[-1] <= room
    return Rehearsal(best_costs, affordable, reached_final, tokens if whole else None)


@njit(nogil=True, cache=True)
def _rehearse(
    graph: Transducer,
    scores: NDArray,
    beam: float,
    budget: int,
    slots: NDArray,
    capacity: int,
    tokens: Tokens,
) -> tuple[NDArray, bool, bool]:
    """State ``s`` is active if ``active[slots[s]] == s``, so ``slots`` is never cleared."""
    start, states, arcs = graph
    active, costs = np.empty(capacity, np.int64), np.empty(capacity, np.float64)
    sources, source_costs = np.empty(capacity, np.int64), np.empty(capacity, np.float64)
    best_costs = np.empty(len(scores), np.float64)
    active[0], costs[0], count, best, leader = start, 0.0, 1, 0.0, np.int64(start)
    for frame in range(len(scores) + 1):
        cutoff, kept = best + beam, 0
        for slot in range(count):
            if costs[slot] < cutoff:
                active[kept], costs[kept], slots[active[slot]] = active[slot], costs[slot], kept
                kept += 1
        count = kept
        for slot in range(capacity):
            if slot == count:
                break
            # A state that improves after its turn goes on a stack, held in ``sources``.
            sources[0], depth = slot, 1
            while depth:
                depth -= 1
                cost, state = costs[sources[depth]], states[active[sources[depth]]]
                if not state["input_epsilons"]:
                    continue
                first = np.int64(state["first"])
                for arc in arcs[first : first + state["count"]]:
                    total, target = cost + arc["cost"], arc["target"]
                    if arc["input"] or total >= cutoff:
                        continue
                    at = slots[target]
                    if at >= count or active[at] != target:
                        if count == capacity:
                            return best_costs[:frame], False, False
                        active[count], costs[count], slots[target] = target, total, count
                        count += 1
                    elif total < costs[at]:
                        costs[at] = total
                        if at <= slot and depth < capacity:
                            sources[depth] = at
                            depth += 1
        budget -= count
        if budget < 0:
            return best_costs[:frame], False, False
        held = tokens.offsets[frame]
        tokens.offsets[frame + 1] = held + count
        if held + count <= len(tokens.states):
            for slot in range(count):
                tokens.states[held + slot], tokens.costs[held + slot] = active[slot], costs[slot]
        if frame == len(scores):
            break

        row, leader_cost, best = scores[frame], best, np.inf
        first = np.int64(states[leader]["first"])
        for arc in arcs[first : first + states[leader]["count"]]:
            if arc["input"]:
                best = min(best, leader_cost + arc["cost"] - row[arc["input"] - 1])
        active, costs, sources, source_costs = sources, source_costs, active, costs
        num_sources, count = count, 0
        for slot in range(num_sources):
            cost, state = source_costs[slot], states[sources[slot]]
            first = np.int64(state["first"])
            for arc in arcs[first : first + state["count"]]:
                if not arc["input"]:
                    continue
                total, target = cost + arc["cost"] - row[arc["input"] - 1], arc["target"]
                if total >= best + beam:
                    continue
                if total <= best:
                    best, leader = total, np.int64(target)
                at = slots[target]
                if at < count and active[at] == target:
                    costs[at] = min(costs[at], total)
                elif count == capacity:
                    return best_costs[:frame], False, False
                else:
                    active[count], costs[count], slots[target] = target, total, count
                    count += 1
        if not count:
            return best_costs[:frame], True, False
        best_costs[frame] = best

    for slot in range(count):
        if states[active[slot]]["final"] < np.inf:
            return best_costs, True, True
    return best_costs, True, False
