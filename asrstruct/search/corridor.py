"""The labels that good paths read, from a backward pass over a rehearsal's tokens.

Most states within a beam lead nowhere. With all other labels ruled out, Kaldi's decoder never
visits them, and it finds the same good paths several times as fast.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.beam_probe import Tokens
from asrstruct.search.graph_arrays import Transducer


def corridor(graph: Transducer, scores: NDArray, tokens: Tokens, beam: float) -> NDArray:
    """(frames, labels): whether a path within ``beam`` of the best reads that label there."""
    needed = np.zeros(scores.shape, np.bool_)
    _mark(graph, scores, tokens, float(beam), np.zeros((2, len(graph.states)), np.int32), needed)
    return needed


@njit(nogil=True, cache=True)
def _mark(
    graph: Transducer, scores: NDArray, tokens: Tokens, beam: float, slots: NDArray, needed: NDArray
) -> None:
    """``slots[t % 2]`` has each state's token after t frames, and stale values for the others."""
    _, states, arcs = graph
    offsets, active, costs = tokens
    remaining, limit = np.full(offsets[-1], np.inf), np.inf
    for frame in range(len(scores), -1, -1):
        low, high, now, then = offsets[frame], offsets[frame + 1], frame % 2, (frame + 1) % 2
        for token in range(low, high):
            state, slots[now, active[token]] = states[active[token]], token
            if frame == len(scores):
                remaining[token] = state["final"]
                limit = min(limit, costs[token] + remaining[token] + beam)
                continue
            for index in range(np.int64(state["first"]), np.int64(state["first"]) + state["count"]):
                label, at = arcs[index]["input"] - 1, slots[then, arcs[index]["target"]]
                if label >= 0 and high <= at < offsets[frame + 2]:
                    total = arcs[index]["cost"] - scores[frame, label] + remaining[at]
                    if costs[token] + total <= limit and active[at] == arcs[index]["target"]:
                        remaining[token], needed[frame, label] = min(remaining[token], total), True
        changed = True
        while changed:
            changed = False
            for token in range(high - 1, low - 1, -1):
                state = states[active[token]]
                first = np.int64(state["first"])
                for index in range(first, first + state["count"] * (state["input_epsilons"] > 0)):
                    target = arcs[index]["target"]
                    at = slots[now, target]
                    if not arcs[index]["input"] and low <= at < high and active[at] == target:
                        total = arcs[index]["cost"] + remaining[at]
                        if total < remaining[token]:
                            remaining[token], changed = total, True
