"""The semi-Markov sweeps, 16 units to a vector.

``nodes`` is float64 (planes, 2, batch, frames + 1, padded units), flattened. Its second axis is
(context, entry), and the boundary comes after the last unit. The planes are:

- the weight of the prefixes or suffixes that a node sums, which is all that ``MAXIMUM`` keeps;
- ``PEAK``, the greatest term of that sum, and ``TOTAL``, the sum of exp(term - peak);
- ``MEAN``, the expected cost of those paths in ``COSTS`` mode, or their entropy in ``ENTROPY``;
- ``CENTRE``, the mean less the part that all terms have in common.

A term's share is exp(term - peak) / total. Posteriors flow back through these shares, so they add
up to one however large the weights are, which exp(before + after - all) would not.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    at,
    convert,
    exp,
    flush,
    kernel,
    load,
    load_clipped,
    log,
    splat,
    store,
    subroutine,
    where_greater,
)

MAXIMUM, LOG, COSTS, ENTROPY = 0, 1, 2, 3
PEAK, TOTAL, MEAN, CENTRE = 1, 2, 3, 4
PLANES = {MAXIMUM: 1, LOG: 3, COSTS: 5, ENTROPY: 5}

# Frames, durations, units, padded units, and the size of a plane.
Shape = tuple[int, int, int, int, int]
# Flat scores, gaps repeated for each lane, and transitions.
Arrays = tuple[NDArray, NDArray, NDArray]
# The first index and the step. A step of one through the nodes means a scalar for all lanes.
Walk = tuple[int, int]


@subroutine
def _read(table: NDArray, index: int, broadcast: bool) -> Any:
    return splat(at(table, index), table) if broadcast else load(table, index)


@subroutine
def _is_defined(weights: NDArray, first: int, count: int) -> bool:
    """Whether none of ``count`` weights is NaN or +inf."""
    defined = True
    for index in range(first, first + count):
        defined &= at(weights, index) < np.inf
    return defined


@subroutine
def _reduce(
    mode: int,
    count: int,
    nodes: NDArray,
    plane: int,
    walk: Walk,
    weights: NDArray,
    costs: NDArray,
    weight_walk: Walk,
    target: int,
) -> None:
    """Fold ``count`` terms ``nodes[i] + weights[j]`` into the one that ``nodes[target]`` holds."""
    broadcast = walk[1] == 1
    zero, one = splat(0.0, nodes), splat(1.0, nodes)
    peak = load(nodes, target)
    for term in range(count):
        weight = convert(load_clipped(weights, weight_walk[0] + term * weight_walk[1]), nodes)
        value = _read(nodes, walk[0] + term * walk[1], broadcast) + weight
        peak = where_greater(value, peak, value, peak)
    if mode == MAXIMUM:
        store(nodes, target, peak)
        return
    distance = load(nodes, target) - peak
    total, centre = convert(exp(convert(distance, weights)), nodes), zero
    if mode > LOG:
        cost = load(nodes, MEAN * plane + target) - (distance if mode == ENTROPY else zero)
        centre = where_greater(total, zero, total * cost, zero)
    for term in range(count):
        i, j = walk[0] + term * walk[1], weight_walk[0] + term * weight_walk[1]
        distance = _read(nodes, i, broadcast) + convert(load_clipped(weights, j), nodes) - peak
        share = convert(exp(convert(distance, weights)), nodes)
        total = total + share
        if mode > LOG:
            cost = zero - distance if mode == ENTROPY else convert(load_clipped(costs, j), nodes)
            cost = cost + _read(nodes, MEAN * plane + i, broadcast)
            centre = centre + where_greater(share, zero, share * cost, zero)
    total = where_greater(total, one, total, one)
    spread = convert(log(convert(total, weights)), nodes)
    store(nodes, target, peak + spread)
    store(nodes, PEAK * plane + target, peak)
    store(nodes, TOTAL * plane + target, total)
    if mode > LOG:
        centre = centre / total
        store(nodes, CENTRE * plane + target, centre)
        store(nodes, MEAN * plane + target, centre + (spread if mode == ENTROPY else zero))


@kernel
def fill_nodes(
    mode: int,
    backward: bool,
    shape: Shape,
    weights: Arrays,
    costs: Arrays,
    lengths: NDArray,
    nodes: NDArray,
    first: int,
    last: int,
) -> None:
    """Fill ``nodes`` for utterances ``first:last``. Weights start as -inf and means as zero.

    A backward sweep takes the transitions transposed, and fills only the weights meaningfully.
    A weight that is NaN or +inf makes the total NaN.
    """
    frames, durations, units, width, plane = shape
    scores, gaps, transitions = weights
    # Segments lead from ``far`` to ``near``; transitions from ``near`` to ``far``.
    near, far = (plane // 2, 0) if backward else (0, plane // 2)
    earlier = width if backward else -width
    step = units if backward else units - durations * units
    size, across = units + 1, np.int64(1)
    for utterance in range(first, last):
        defined, row = _is_defined(transitions, utterance * size**2, size**2), 0
        for done in range(lengths[utterance] + 1):
            time = lengths[utterance] - done if backward else done
            row = (utterance * (frames + 1) + time) * width
            frame = utterance * frames + (time if backward else time - 1)
            boundary, boundary_mean = 0.0, 0.0
            if done:
                # Reading the scores in order also brings them into the cache for the strided walks.
                count = min(done if backward else lengths[utterance] - done + 1, durations)
                defined &= _is_defined(scores, frame * durations * units, count * units)
                defined &= gaps[frame * WIDTH] < np.inf
                gap = convert(load(gaps, frame * WIDTH), nodes)
                for node in range(row, row + width, WIDTH):
                    store(nodes, node, load(nodes, node + earlier) + gap)
                    if mode > LOG:
                        mean = load(nodes, MEAN * plane + node + earlier)
                        if mode == COSTS:
                            mean = mean + convert(load(costs[1], frame * WIDTH), nodes)
                        store(nodes, MEAN * plane + node, mean)
                boundary = nodes[near + row + units]
                boundary_mean = nodes[MEAN * plane + near + row + units] if mode > LOG else 0.0
                for unit in range(0, units, WIDTH):
                    _reduce(
                        mode, min(done, durations), nodes, plane,
                        (far + row + earlier + unit, earlier),
                        scores, costs[0], (frame * durations * units + unit, step),
                        near + row + unit,
                    )  # fmt: skip
            # The last block overruns into the boundary's lane, which only a gap can reach.
            node = near + row + units
            nodes[node] = boundary
            if mode > MAXIMUM:
                nodes[PEAK * plane + node], nodes[TOTAL * plane + node] = boundary, 1.0
            if mode > LOG:
                nodes[MEAN * plane + node] = nodes[CENTRE * plane + node] = boundary_mean
            for unit in range(0, width, WIDTH):
                _reduce(
                    mode, size, nodes, plane, (near + row, across),
                    transitions, costs[2], (utterance * size**2 + unit, size),
                    far + row + unit,
                )  # fmt: skip
        if not defined:
            nodes[far + row + units] = np.nan


@subroutine
def _spread(
    mode: int,
    count: int,
    nodes: NDArray,
    plane: int,
    walk: Walk,
    weights: NDArray,
    costs: NDArray,
    weight_walk: Walk,
    source: int,
    rates: NDArray,
    sums: NDArray,
    out: NDArray,
    out_walk: Walk,
    seed: float,
) -> None:
    """Draw the flow through ``count`` arcs, from ``nodes[i]`` back to ``source``.

    ``rates`` (2, plane) holds each node's flow over its total, and that flow's derivative along the
    costs. An arc's result is stored in ``out`` if it is a segment, and else added to ``sums``.
    """
    broadcast = walk[1] == 1
    zero, scale = splat(0.0, nodes), splat(seed, nodes)
    before, flow = load(nodes, source), load(rates, source)
    mean, change = zero, zero
    if mode > LOG:
        mean, change = load(nodes, MEAN * plane + source), load(rates, plane + source)
    for term in range(count):
        i, j = walk[0] + term * walk[1], weight_walk[0] + term * weight_walk[1]
        distance = before + convert(load_clipped(weights, j), nodes)
        distance = distance - _read(nodes, PEAK * plane + i, broadcast)
        share = convert(exp(convert(distance, weights)), nodes)
        result = share * _read(rates, i, broadcast)
        flow = flow + result
        if mode > LOG:
            cost = zero - distance if mode == ENTROPY else convert(load_clipped(costs, j), nodes)
            excess = mean + cost - _read(nodes, CENTRE * plane + i, broadcast)
            result = where_greater(result, zero, result * excess, zero)
            result = result + share * _read(rates, plane + i, broadcast)
            change = change + result
        k = out_walk[0] + term * out_walk[1]
        if len(out):
            store(out, k, flush(convert(result * scale, out)))
        else:
            store(sums, k, load(sums, k) + result * scale)
    store(rates, source, flow)
    if mode > LOG:
        store(rates, plane + source, change)


@kernel
def draw_flows(
    mode: int,
    shape: Shape,
    weights: Arrays,
    costs: Arrays,
    lengths: NDArray,
    nodes: NDArray,
    seeds: NDArray,
    rates: NDArray,
    spare: NDArray,
    results: Arrays,
    first: int,
    last: int,
) -> None:
    """After a forward sweep, ``seeds`` times the expected counts, or their covariances with costs.

    Transitions come transposed. The first result is for the segments that start within the lengths.
    The others, which like ``rates`` start as zero, are float64: for the gaps (batch, frames, padded
    units), and for the transposed transitions (batch, units + 1, padded units). ``spare`` holds one
    start's segments and a vector.
    """
    frames, durations, units, width, plane = shape
    scores, gaps, transitions = weights
    segments, skips, pairs = results
    entry, unused, size, across = plane // 2, spare[:0], units + 1, np.int64(1)
    for utterance in range(first, last):
        length, seed = lengths[utterance], seeds[utterance]
        for time in range(length, -1, -1):
            row = (utterance * (frames + 1) + time) * width
            frame = utterance * frames + time
            count, start = min(length - time, durations), frame * durations * units
            # The last block goes first, so that the others overwrite what it stores past its units.
            for unit in range((units - 1) // WIDTH * WIDTH, -1, -WIDTH):
                _spread(
                    mode, count, nodes, plane, (row + width + unit, width),
                    scores, costs[0], (start + unit, units),
                    entry + row + unit, rates, pairs, spare, (unit, units), seed,
                )  # fmt: skip
            whole = count * units // WIDTH * WIDTH
            for index in range(0, whole, WIDTH):
                store(segments, start + index, load(spare, index))
            for index in range(whole, count * units):
                segments[start + index] = spare[index]
            if count:
                segments[start + count * units : start + durations * units] = 0.0
            rates[entry + row + units] = 1.0 if time == length else 0.0
            if mode > LOG:
                rates[plane + entry + row + units] = 0.0
            _divide(mode, nodes, plane, rates, entry + row, width)
            for unit in range(0, width, WIDTH):
                _spread(
                    mode, size, nodes, plane, (entry + row, across),
                    transitions, costs[2], (utterance * size**2 + unit, size),
                    row + unit, rates, pairs, unused,
                    (utterance * size * width + unit, width), seed,
                )  # fmt: skip
                if count and gaps[frame * WIDTH] > -np.inf:
                    _spread(
                        mode, min(count, 1), nodes, plane, (row + width + unit, width),
                        gaps, costs[1], (frame * WIDTH, units),
                        row + unit, rates, skips, unused, (frame * width + unit, width), seed,
                    )  # fmt: skip
            _divide(mode, nodes, plane, rates, row, width)


@subroutine
def _divide(mode: int, nodes: NDArray, plane: int, rates: NDArray, row: int, width: int) -> None:
    """Turn a row's finished flows into rates."""
    for node in range(row, row + width, WIDTH):
        total = load(nodes, TOTAL * plane + node)
        store(rates, node, flush(load(rates, node) / total))
        if mode > LOG:
            store(rates, plane + node, flush(load(rates, plane + node) / total))
