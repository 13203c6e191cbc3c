"""The semi-Markov sweeps, 16 units to a vector.

Tables are float64 (batch, frames + 1, padded units), with the boundary after the last unit. In
``MEANS`` mode each has a twin: the expected cost of the prefixes or suffixes that it sums.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    convert,
    exp,
    kernel,
    load,
    load_clipped,
    log,
    splat,
    store,
    where_greater,
)

MAXIMUM, LOG, MEANS = 0, 1, 2


@njit(inline="always")
def _read(table: NDArray, index: int, broadcast: bool) -> Any:
    return splat(table[index], table) if broadcast else load(table, index)


@kernel
def _reduce(
    mode: int,
    count: int,
    table: NDArray,
    means: NDArray,
    walk: tuple[int, int],
    weights: NDArray,
    costs: NDArray,
    weight_walk: tuple[int, int],
    out: NDArray,
    out_means: NDArray,
    target: int,
) -> None:
    """Fold ``count`` terms ``table[i] + weights[j]`` into ``out[target]``.

    A walk is (first index, step). A table step of one means a scalar for all lanes.
    """
    broadcast = walk[1] == 1
    peak = load(out, target)
    for term in range(count):
        weight = convert(load_clipped(weights, weight_walk[0] + term * weight_walk[1]), table)
        value = _read(table, walk[0] + term * walk[1], broadcast) + weight
        peak = where_greater(value, peak, value, peak)
    if mode == MAXIMUM:
        store(out, target, peak)
        return
    zero = splat(0.0, table)
    total = convert(exp(convert(load(out, target) - peak, weights)), table)
    mean = total * load(out_means, target) if mode == MEANS else zero
    for term in range(count):
        i, j = walk[0] + term * walk[1], weight_walk[0] + term * weight_walk[1]
        value = _read(table, i, broadcast) + convert(load_clipped(weights, j), table)
        share = convert(exp(convert(value - peak, weights)), table)
        total = total + share
        if mode == MEANS:
            cost = _read(means, i, broadcast)
            if not broadcast:
                cost = cost + convert(load_clipped(costs, j), table)
            mean = mean + where_greater(share, zero, share * cost, zero)
    store(out, target, peak + log(total))
    if mode == MEANS:
        store(out_means, target, where_greater(total, zero, mean / total, zero))


@kernel
def sweep(
    mode: int,
    backward: bool,
    shape: tuple[int, int, int, int],
    chain: tuple[NDArray, NDArray, NDArray, NDArray],
    costs: tuple[NDArray, NDArray],
    tables: tuple[NDArray, NDArray, NDArray, NDArray],
    first: int,
    last: int,
) -> None:
    """Fill flat (context, entry, context means, entry means) for utterances ``first:last``.

    The tables start as -inf and the means as zero. ``shape`` is (frames, durations, units, padded
    units). A backward sweep takes the transitions transposed.
    """
    frames, durations, units, width = shape
    scores, gaps, transitions, lengths = chain
    context, entry, context_means, entry_means = tables
    # Segments lead from ``far`` to ``near``; transitions from ``near`` to ``far``.
    near, far = (entry, context) if backward else (context, entry)
    near_means, far_means = (
        (entry_means, context_means) if backward else (context_means, entry_means)
    )
    earlier = width if backward else -width
    for utterance in range(first, last):
        for done in range(lengths[utterance] + 1):
            time = lengths[utterance] - done if backward else done
            row = (utterance * (frames + 1) + time) * width
            frame = utterance * frames + (time if backward else time - 1)
            step = units if backward else units - durations * units
            if done:
                for unit in range(units + 1):
                    context[row + unit] = context[row + earlier + unit] + gaps[frame]
                    if mode == MEANS:
                        mean = context_means[row + earlier + unit] + costs[1][frame]
                        context_means[row + unit] = mean if context[row + unit] > -np.inf else 0.0
                # The last block overruns into the boundary's lane, which no segment reaches.
                boundary = near[row + units]
                boundary_mean = near_means[row + units] if mode == MEANS else 0.0
                for unit in range(0, units, WIDTH):
                    _reduce(
                        mode, min(done, durations),
                        far, far_means, (row + earlier + unit, earlier),
                        scores, costs[0], (frame * durations * units + unit, step),
                        near, near_means, row + unit,
                    )  # fmt: skip
                near[row + units] = boundary
                if mode == MEANS:
                    near_means[row + units] = boundary_mean
            else:
                near[row + units] = 0.0
            for unit in range(0, units + 1, WIDTH):
                _reduce(
                    mode, units + 1,
                    near, near_means, (row, 1),
                    transitions, costs[0], (utterance * (units + 1) ** 2 + unit, units + 1),
                    far, far_means, row + unit,
                )  # fmt: skip
