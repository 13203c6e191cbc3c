"""The log-partition and its gradient on ``scaled`` numbers, with one exp for a segment and no log.

The sweep sums suffixes, from the last frame to the first, and the posteriors flow from the first to
the last. So each step reads one start's row of scores, (durations, units), as it lies in memory,
beside the contexts that follow, which are packed alike. Few units then leave no lanes idle.

``nodes`` is (batch, frames + 1, 4, padded units), flattened: the mantissas and exponents of the
contexts, then those of the entries. The boundary comes after the last unit.

Transitions are crossed as a product with a matrix of plain probabilities, except at times when that
would lose a unit's sum to underflow. An utterance's ``pairs`` are four matrices and a row: the
transitions and their transpose; the same as probabilities, with those from each unit divided by a
power of two; and the exponents of those powers. A matrix is (vectors in a row, rows, lanes).

Exponents below ``-limit`` count as zero, and the sweep checks at its end that this lost nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    at,
    convert,
    greater,
    greatest_lane,
    kernel,
    load,
    load_first,
    prefetch,
    splat,
    store,
    store_first,
    subroutine,
    sum_of_lanes,
    where_first,
    where_greater,
)
from asrstruct.kernels.cpu.scaled import (
    add,
    from_log,
    nearest_whole,
    normalise,
    power_of_two,
    times_exp,
)

# Frames, durations, units, padded units, and the multiple of the units by which a row is folded.
Shape = tuple[int, int, int, int, int]
# The logarithm of e to base two, as the dtype rounds it, and ``limit``.
Scale = tuple[float, float]
# The first index, and the step.
Walk = tuple[int, int]
# Terms that underflow in a product with the transitions are negligible beside a sum of this size.
_LEAST_SUM = 2.0**-70
# The transitions' counts go into float64 after this many frames.
_RUN = 128
# How far ahead the flow asks for memory, in numbers.
_AHEAD = 512


@subroutine
def _dot(numbers: NDArray, walk: Walk, vectors: NDArray, vector_walk: Walk, count: int) -> Any:
    """The sum of ``count`` numbers, each times a vector."""
    (i, step), (j, stride) = walk, vector_walk
    one = two = three = four = splat(0.0, vectors)
    for _ in range(count >> 2):
        one = one + splat(at(numbers, i), one) * load(vectors, j)
        two = two + splat(at(numbers, i + step), one) * load(vectors, j + stride)
        three = three + splat(at(numbers, i + 2 * step), one) * load(vectors, j + 2 * stride)
        four = four + splat(at(numbers, i + 3 * step), one) * load(vectors, j + 3 * stride)
        i, j = i + 4 * step, j + 4 * stride
    for term in range(count & 3):
        one = one + splat(at(numbers, i + term * step), one) * load(vectors, j + term * stride)
    return (one + two) + (three + four)


@subroutine
def _unscale(nodes: NDArray, entry: int, width: int, out: NDArray, walk: Walk) -> Any:
    """Store a time's entries as plain numbers, and return the exponent that was taken out."""
    top = splat(-np.inf, nodes)
    for unit in range(0, width, WIDTH):
        top = greater(load(nodes, entry + width + unit), top)
    top = splat(greatest_lane(top), nodes)
    for unit in range(0, width, WIDTH):
        factor = power_of_two(load(nodes, entry + width + unit) - top)
        store(out, walk[0] + unit * walk[1], load(nodes, entry + unit) * factor)
    return top


@subroutine
def _transpose(pairs: NDArray, source: int, target: int, size: int) -> None:
    for row in range(size):
        column = target + (row & -WIDTH) * size + row % WIDTH
        for unit in range(size):
            value = at(pairs, source + (unit & -WIDTH) * size + row * WIDTH + unit % WIDTH)
            pairs[np.uintp(column + unit * WIDTH)] = value


@kernel
def lay_out(size: int, width: int, scale: Scale, transitions: NDArray, all_pairs: NDArray) -> None:
    """Fill ``all_pairs``, which starts as zero. A NaN or +inf gives an exponent of +inf."""
    square = size * width
    zero, one = splat(0.0, all_pairs), splat(1.0, all_pairs)
    nothing, floor = splat(-np.inf, all_pairs), splat(-scale[1], all_pairs)
    for index in range(len(all_pairs)):
        pairs = all_pairs[index]
        for unit in range(0, width, WIDTH):
            for row in range(size):
                weight = load_first(
                    transitions, (index * size + row) * size + unit, size - unit, nothing
                )
                store(pairs, unit * size + row * WIDTH, weight)
                store(pairs, square + unit * size + row * WIDTH, nothing)
        _transpose(pairs, 0 * size, square, size)
        for unit in range(0, width, WIDTH):
            peak, rows = floor, range(unit * size, (unit + WIDTH) * size, WIDTH)
            for place in rows:
                weight = load(pairs, square + place) * splat(scale[0], pairs)
                peak = greater(where_greater(zero - nothing, weight, weight, zero - nothing), peak)
            peak = nearest_whole(peak)
            for place in rows:
                store(
                    pairs,
                    3 * square + place,
                    times_exp(load(pairs, square + place), one, zero, peak),
                )
            store(pairs, 4 * square + unit, where_greater(peak, floor, peak, nothing))
        _transpose(pairs, 3 * square, 2 * square, size)


@kernel
def sweep(
    shape: Shape,
    scale: Scale,
    scores: NDArray,
    gaps: NDArray,
    all_pairs: NDArray,
    lengths: NDArray,
    nodes: NDArray,
    multiplied: NDArray,
    spare: NDArray,
    totals: NDArray,
    first: int,
    last: int,
) -> None:
    """Fill ``nodes``, ``multiplied`` and ``totals`` for utterances ``first:last``."""
    frames, durations, units, width, period = shape
    size, row_size, square = units + 1, durations * units, (units + 1) * width
    mantissas, exponents, sums, peaks, vector = spare[0], spare[1], spare[2], spare[3], spare[4]
    zero, one, nothing = splat(0.0, nodes), splat(1.0, nodes), splat(-np.inf, nodes)
    log2e, floor, infinity = splat(scale[0], nodes), splat(-scale[1], nodes), splat(np.inf, nodes)
    for utterance in range(first, last):
        length, pairs = lengths[utterance], all_pairs[utterance % len(all_pairs)]
        store(mantissas, (length + 1) * units, one)
        store(exponents, (length + 1) * units, nothing)
        highest, context = zero, 0
        for time in range(length, -1, -1):
            start, after = (utterance * frames + time) * row_size, (time + 1) * units
            count = min(length - time, durations) * units
            context = (utterance * (frames + 1) + time) * 4 * width
            entry = context + 2 * width

            # A lane keeps to one unit along steps of ``period``.
            for column in range(0, period, WIDTH):
                peak, total, index = floor, zero, column
                while index < count:
                    score = load_first(scores, start + index, count - index, nothing)
                    peak = greater(score * log2e + load(exponents, after + index), peak)
                    highest = greater(score, highest)
                    index += period
                peak, index = nearest_whole(peak), column
                while index < count:
                    prefetch(scores, start + index - row_size)
                    score = load_first(scores, start + index, count - index, nothing)
                    mantissa = load(mantissas, after + index)
                    total = total + times_exp(score, mantissa, load(exponents, after + index), peak)
                    index += period
                highest = where_greater(infinity, total, highest, infinity)
                store(sums, column, total)
                store(peaks, column, peak)
            for unit in range(0, width, WIDTH):
                total, peak, index = load(sums, unit), load(peaks, unit), unit + units
                while index < unit + period:
                    total, peak, _ = add(total, peak, load(sums, index), load(peaks, index))
                    index += units
                peak = where_first(units - unit, peak, nothing)
                store(nodes, entry + unit, where_greater(peak, floor, total, one))
                store(nodes, entry + width + unit, where_greater(peak, floor, peak, nothing))
            if time == length:
                nodes[entry + width + units] = 0.0

            top, shortfall = _unscale(nodes, entry, width, vector, (0, 1)), zero
            for unit in range(0, width, WIDTH):
                total = _dot(vector, (0, 1), pairs, (3 * square + unit * size, WIDTH), size)
                total = where_greater(load(pairs, 4 * square + unit), nothing, total, one)
                shortfall = greater(splat(_LEAST_SUM, nodes) - total, shortfall)
                store(sums, unit, total)
            is_product = not greatest_lane(shortfall) > 0
            multiplied[utterance * (frames + 1) + time] = is_product
            gap = at(gaps, utterance * frames + time) if count else -np.inf
            for unit in range(0, width, WIDTH):
                total, peak = load(sums, unit), top + load(pairs, 4 * square + unit)
                if not is_product:
                    total, peak = one, nothing
                    for row in range(size):
                        mantissa, exponent = from_log(
                            load(pairs, square + unit * size + row * WIDTH)
                        )
                        mantissa = mantissa * splat(at(nodes, entry + row), nodes)
                        exponent = exponent + splat(at(nodes, entry + width + row), nodes)
                        total, peak, _ = add(total, peak, mantissa, exponent)
                total, peak = normalise(total, peak)
                if gap != -np.inf:
                    highest = greater(splat(gap if gap < np.inf else np.inf, nodes), highest)
                    mantissa, exponent = from_log(splat(gap, nodes))
                    mantissa = mantissa * load(nodes, context + 4 * width + unit)
                    exponent = exponent + load(nodes, context + 5 * width + unit)
                    total, peak, _ = add(total, peak, mantissa, exponent)
                    total, peak = normalise(total, peak)
                store(nodes, context + unit, total)
                store(nodes, context + width + unit, peak)
                store_first(mantissas, time * units + unit, units - unit, total)
                store_first(exponents, time * units + unit, units - unit, peak)

        # No sum of prefixes or of suffixes has an exponent above ``reach``.
        shift = zero
        for unit in range(0, width, WIDTH):
            shift = greater(load(pairs, 4 * square + unit), shift)
        gain = greatest_lane(highest * log2e) + greatest_lane(shift) + math.log2(2.0 * size + 2)
        reach = (length + 1) * gain + 100
        bits = at(nodes, context + width + units) + math.log2(
            np.float64(at(nodes, context + units))
        )
        is_exact = reach < scale[1] and bits > reach - scale[1]
        totals[utterance] = bits / scale[0] if is_exact else np.nan


@kernel
def flow(
    shape: Shape,
    scale: Scale,
    scores: NDArray,
    gaps: NDArray,
    all_pairs: NDArray,
    lengths: NDArray,
    nodes: NDArray,
    multiplied: NDArray,
    spare: NDArray,
    counts: NDArray,
    wanted: NDArray,
    seeds: NDArray,
    results: tuple[NDArray, NDArray, NDArray],
    first: int,
    last: int,
) -> None:
    """After a sweep, ``seeds`` times the expected counts of the ``wanted`` utterances.

    ``results`` are flat, for the scores, the gaps, which start as zero, and the transitions.
    ``counts`` is room for a float64 matrix. A node's rate is its flow over its mantissa.
    """
    frames, durations, units, width, _ = shape
    size, row_size, square = units + 1, durations * units, (units + 1) * width
    segments, skips, crossings = results
    mantissas, exponents, flows, carried = spare[0], spare[1], spare[2], spare[3]
    rates, vectors, entry_rates, peaks = spare[4], spare[5], spare[6], spare[7]
    zero, one, nothing = splat(0.0, nodes), splat(1.0, nodes), splat(-np.inf, nodes)
    floor, turn = splat(-scale[1], nodes), WIDTH % units
    for utterance in range(first, last):
        if not wanted[utterance]:
            continue
        length, pairs = lengths[utterance], all_pairs[utterance % len(all_pairs)]
        seed, correction = splat(seeds[utterance], nodes), one
        for time in range(length + 1):
            context = (utterance * (frames + 1) + time) * 4 * width
            for unit in range(0, units, WIDTH):
                store(mantissas, time * units + unit, load(nodes, context + unit))
                store(exponents, time * units + unit, load(nodes, context + width + unit))
                store(flows, time * units + unit, zero)
        store(mantissas, (length + 1) * units, one)
        store(exponents, (length + 1) * units, nothing)
        store(flows, (length + 1) * units, zero)
        for place in range(0, square, WIDTH):
            store(counts, place, splat(0.0, counts))
        for unit in range(0, width, WIDTH):
            store(carried, unit, zero)
        carried[units] = 1.0

        for time in range(length + 1):
            start, after = (utterance * frames + time) * row_size, (time + 1) * units
            count = min(length - time, durations) * units
            context = (utterance * (frames + 1) + time) * 4 * width
            entry, here = context + 2 * width, time % _RUN * width
            gap = at(gaps, utterance * frames + time) if count else -np.inf
            is_product = multiplied[utterance * (frames + 1) + time]
            column = (time % _RUN * WIDTH, min(frames + 1, _RUN))
            top, mass = _unscale(nodes, entry, width, vectors, column), zero
            for unit in range(0, width, WIDTH):
                rate = where_first(units - unit, load(flows, time * units + unit), zero)
                rate = (rate + load(carried, unit)) * (correction / load(nodes, context + unit))
                peak, skipped = load(nodes, context + width + unit), zero
                if gap > -np.inf:
                    mantissa = rate * load(nodes, context + 4 * width + unit)
                    exponent = load(nodes, context + 5 * width + unit)
                    skipped = times_exp(splat(gap, nodes), mantissa, exponent, greater(peak, floor))
                    mass = mass + skipped
                store(carried, unit, skipped)
                if is_product:
                    rate = rate * power_of_two(top + load(pairs, 4 * square + unit) - peak)
                store(rates, here + unit, rate)
            if gap > -np.inf:
                skips[utterance * frames + time] = sum_of_lanes(mass * seed)

            for unit in range(0, width, WIDTH):
                peak, rate = load(nodes, entry + width + unit), zero
                if is_product:
                    rate = _dot(rates, (here, 1), pairs, (2 * square + unit * size, WIDTH), size)
                    rate = rate * power_of_two(peak - top)
                else:
                    store(vectors, column[0] + unit * column[1], zero)
                    for row in range(size):
                        place, source = (
                            unit * size + row * WIDTH,
                            splat(at(rates, here + row), nodes),
                        )
                        reference = greater(splat(at(nodes, context + width + row), nodes), floor)
                        part = times_exp(load(pairs, place), source, peak, reference)
                        rate = rate + part
                        part = convert(part * load(nodes, entry + unit), counts)
                        store(counts, place, load(counts, place) + part)
                store(entry_rates, unit, rate)
                store(peaks, unit, greater(peak, floor))

            # The entries repeat, so that a load can begin at any unit.
            rate, peak, index = load(entry_rates, 0), load(peaks, 0), units
            while index < units + WIDTH:
                store(entry_rates, index, rate)
                store(peaks, index, peak)
                index += units
            unit = 0
            for index in range(0, count, WIDTH):
                prefetch(scores, start + index + _AHEAD)
                prefetch(segments, start + index + _AHEAD)
                score = load_first(scores, start + index, count - index, nothing)
                mantissa = load(mantissas, after + index) * load(entry_rates, unit)
                part = times_exp(score, mantissa, load(exponents, after + index), load(peaks, unit))
                store_first(segments, start + index, count - index, part * seed)
                part = part + load(flows, after + index)
                store(flows, after + index, part)
                mass = mass + part
                unit += turn - units if unit + turn >= units else turn
            # All that is under way adds up to one, which stops rounding errors from building up.
            correction = one / splat(sum_of_lanes(mass), nodes)
            stop = row_size if count else (frames - time) * row_size
            for index in range(count, stop, WIDTH):
                store_first(segments, start + index, stop - index, zero)

            if time == length or time % _RUN == _RUN - 1:
                for unit in range(0, width, WIDTH):
                    for row in range(size):
                        place, walk = unit * size + row * WIDTH, (unit * column[1], WIDTH)
                        part = _dot(rates, (row, width), vectors, walk, time % _RUN + 1)
                        part = convert(part * load(pairs, 2 * square + place), counts)
                        store(counts, place, load(counts, place) + part)

        for row in range(size):
            for unit in range(0, width, WIDTH):
                part = convert(load(counts, unit * size + row * WIDTH), nodes) * seed
                store_first(crossings, (utterance * size + row) * size + unit, size - unit, part)
