"""Forward-backward within a beam, over one utterance's HMM with Gaussian mixtures.

Time and memory grow with the live states of each frame. A pdf is evaluated only in the blocks of
frames in which one of its states is alive.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.mixtures import fill_block, score_block
from asrstruct.kernels.cpu.vector_ir import WIDTH

_NEGLIGIBLE_LOG, _NEGLIGIBLE, _LEAST_POSTERIOR = -16.0, 1e-7, 1e-5


class StateGraph(NamedTuple):
    """An HMM whose state ``s`` is left by the arcs ``arcs[s]:arcs[s + 1]``."""

    pdfs: NDArray
    initial: NDArray
    final: NDArray
    arcs: NDArray
    targets: NDArray
    weights: NDArray


class Occupancies(NamedTuple):
    """State ``states[i]`` holds frame ``times[i]`` with probability ``posteriors[i]``.

    ``total`` is the log-likelihood, or -inf where no path within the beam reaches the end.
    ``stays`` counts each state's self-loops, and ``best`` is each frame's likeliest state.
    """

    total: float
    times: NDArray
    states: NDArray
    posteriors: NDArray
    stays: NDArray
    best: NDArray


@njit(nogil=True, cache=True)
def _log_add(a: float, b: float) -> float:
    distance = -abs(a - b)
    return max(a, b) + (np.log(1.0 + np.exp(distance)) if distance > _NEGLIGIBLE_LOG else 0.0)


@njit(nogil=True, cache=True)
def _forward(
    starts: NDArray,
    coefficients: NDArray,
    frames: NDArray,
    graph: StateGraph,
    beam: float,
    band: float,
    scale: float,
) -> tuple[NDArray, NDArray]:
    """Frame ``t`` keeps the rows ``edges[t]:edges[t + 1]`` of (state, arrived, forward)."""
    pdfs, initial, _, arcs, targets, weights = graph
    length, size = len(frames), len(pdfs)
    block = np.empty((frames.shape[1], WIDTH), np.float32)
    scores, scored = np.empty((len(starts), WIDTH), np.float32), np.full(len(starts), -1)
    arrived, reached, count = initial.copy(), np.empty(size, np.int64), 0
    for start in np.flatnonzero(initial > -np.inf):
        reached[count] = start
        count += 1
    kept, edges = np.empty((32 * length + size, 3)), np.zeros(length + 1, np.int64)
    for time in range(length):
        number, lane = divmod(time, WIDTH)
        if lane == 0:
            fill_block(frames, time, block)
        peak, diagonal = -np.inf, (time + 0.5) * size / length
        for n in range(count):
            state = reached[n]
            pdf = pdfs[state]
            if abs(state - diagonal) > band:
                arrived[state] = -np.inf
                continue
            if scored[pdf] != number:
                scored[pdf] = number
                score_block(coefficients, starts[pdf], starts[pdf + 1], block, scores, pdf)
            peak = max(peak, arrived[state] + scale * scores[pdf, lane])
        end = edges[time]
        if end + count > len(kept):
            kept = np.concatenate((kept, np.empty_like(kept)))
        for n in range(count):
            state = reached[n]
            forward = arrived[state] + scale * scores[pdfs[state], lane]
            if forward > peak - beam:
                kept[end, 0], kept[end, 1], kept[end, 2] = state, arrived[state], forward
                end += 1
            arrived[state] = -np.inf
        edges[time + 1], count = end, 0
        for row in range(edges[time], end):
            state, forward = int(kept[row, 0]), kept[row, 2]
            for arc in range(arcs[state], arcs[state + 1]):
                target, term = targets[arc], forward + weights[arc]
                if arrived[target] == -np.inf:
                    arrived[target], reached[count] = term, target
                    count += 1
                else:
                    arrived[target] = _log_add(arrived[target], term)
    return kept, edges


@njit(nogil=True, cache=True)
def _backward(
    graph: StateGraph, kept: NDArray, edges: NDArray
) -> tuple[float, NDArray, NDArray, NDArray, NDArray, NDArray]:
    _, _, final, arcs, targets, weights = graph
    length, total = len(edges) - 1, -np.inf
    for row in range(edges[max(length - 1, 0)], edges[length]):
        if final[int(kept[row, 0])] > -np.inf:
            total = _log_add(total, kept[row, 2] + final[int(kept[row, 0])])
    stays, best = np.zeros(len(final)), np.zeros(length, np.int64)
    posteriors, times = np.zeros(edges[length]), np.empty(edges[length], np.int32)
    later = np.full(len(final), -1)  # each state's row in the next frame, if it matters there
    for time in range(length - 1 if total > -np.inf else -1, -1, -1):
        for row in range(edges[time], edges[time + 1]):
            state, forward = int(kept[row, 0]), kept[row, 2]
            times[row] = time
            if time == length - 1:
                posteriors[row] = np.exp(forward + final[state] - total)
            for arc in range(arcs[state], arcs[state + 1]):
                after = later[targets[arc]]
                if after >= 0:
                    part = posteriors[after] * np.exp(forward + weights[arc] - kept[after, 1])
                    posteriors[row] += part
                    stays[state] += part * (targets[arc] == state)
        for row in range(edges[time + 1], edges[min(time + 2, length)]):
            later[int(kept[row, 0])] = -1
        peak = 0.0
        for row in range(edges[time], edges[time + 1]):
            if posteriors[row] > _NEGLIGIBLE:
                later[int(kept[row, 0])] = row
            if posteriors[row] > peak:
                peak = posteriors[row]
                best[time] = int(kept[row, 0])
    rows = np.flatnonzero(posteriors > _LEAST_POSTERIOR)
    states = kept[rows, 0].astype(np.int64)
    return total, times[rows].astype(np.int64), states, posteriors[rows], stays, best


def align(
    starts: NDArray,
    coefficients: NDArray,
    frames: NDArray,
    graph: StateGraph,
    beam: float,
    band: float = np.inf,
    scale: float = 1.0,
) -> Occupancies:
    """A state lives while it is within ``beam`` of the frame's best, and its number is within
    ``band`` of where an even pace through the states would be. ``scale`` weighs the emissions."""
    kept, edges = _forward(
        starts, coefficients, frames, graph, float(beam), float(band), float(scale)
    )
    return Occupancies(*_backward(graph, kept, edges))
