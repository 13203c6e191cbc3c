"""A rehearsal of the beam search that keeps no paths, and so tells cheaply what a beam would do.

Kaldi's lattice decoder has no limit on its active states and cannot be interrupted, so it is only
given beams that are known to be affordable.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.graph_arrays import Transducer

_MOST_IN_A_FRAME = 1 << 20


class Rehearsal(NamedTuple):
    """``best_costs`` has the least cost after each frame, until the paths or the budget ran out."""

    best_costs: NDArray
    affordable: bool
    reached_final: bool


def rehearse(graph: Transducer, scores: NDArray, beam: float, budget: int) -> Rehearsal:
    """Search ``scores`` (frames, labels), giving up after ``budget`` active states in all."""
    slots = np.zeros(len(graph.states), np.int32)  # only the pages that are touched cost anything
    capacity = min(len(graph.states), _MOST_IN_A_FRAME)
    return Rehearsal(*_rehearse(graph, scores, float(beam), budget, slots, capacity))


@njit(nogil=True, cache=True)
def _rehearse(
    graph: Transducer, scores: NDArray, beam: float, budget: int, slots: NDArray, capacity: int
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
