"""The log-partition and its gradient on ``scaled`` numbers, with one exp for a segment and no log.

The sweep sums suffixes, from the last frame to the first, and the posteriors flow from the first to
the last. So each step reads one start's row of scores, (durations, units), as it lies in memory,
beside the contexts that follow, which are packed alike. Few units then leave no lanes idle. The
sweep can keep each segment's term, which the flow then turns into its gradient, in place.

``nodes`` is (batch, frames + 1, 4, padded units), flattened: the mantissas and exponents of the
contexts, then those of the entries. The boundary comes after the last unit.

Transitions are crossed as in ``chain_products``, except at times when that would lose a unit's sum
to underflow. Exponents below minus the limit count as zero, and the sweep checks at its end that
this lost nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.chain_products import Scale, dot, unscale
from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    at,
    convert,
    greater,
    greatest_lane,
    inlined,
    kernel,
    load,
    load_first,
    prefetch,
    splat,
    store,
    store_first,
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
# Terms that underflow in a product with the transitions are negligible beside a sum of this size.
_LEAST_SUM = 2.0**-70
# The transitions' counts go into float64 after this many frames.
_RUN = 128
# How far ahead the flow asks for memory, in numbers.
_AHEAD = 1536


@inlined
def _sum_row(
    shape: Shape,
    scale: Scale,
    scores: NDArray,
    terms: NDArray,
    spare: NDArray,
    start: int,
    after: int,
    count: int,
) -> Any:
    """Sum ``count`` scores, each times the context after it, and return the highest of them.

    A lane keeps to one unit along steps of ``period``. Its sum goes to the third row of ``spare``,
    and its unit's exponent to the fourth.
    """
    _, _, units, _, period = shape
    mantissas, exponents, sums, peaks, own = spare[0], spare[1], spare[2], spare[3], spare[4]
    log2e, nothing = splat(scale[0], scores), splat(-np.inf, scores)
    highest, ahead = nothing, start
    for column in range(0, period, WIDTH):
        peak, index = splat(-scale[1], scores), column
        while index < count:
            score = load_first(scores, start + index, count - index, nothing)
            peak = greater(score * log2e + load(exponents, after + index), peak)
            highest = greater(score, highest)
            index += period
        store(own, column, nearest_whole(peak))
    for column in range(0, period if period > units else 0, WIDTH):
        store(own, period + column, load(own, column))
    # The last column goes first, so that the others overwrite what it stores past the period.
    for column in range((period - 1) & -WIDTH, -1, -WIDTH):
        peak, index = load(own, column), column + units
        while index < column + period:
            peak, index = greater(load(own, index), peak), index + units
        total, index = splat(0.0, scores), column
        while index < count:
            # The next row is fetched in the order of its addresses, which the memory serves best.
            ahead -= WIDTH
            prefetch(scores, ahead)
            score = load_first(scores, start + index, count - index, nothing)
            mantissa = load(mantissas, after + index)
            term = times_exp(score, mantissa, load(exponents, after + index), peak)
            if len(terms):
                prefetch(terms, ahead)
                store_first(terms, start + index, count - index, term)
            total, index = total + term, index + period
        store(sums, column, total)
        store(peaks, column, peak)
    return highest


@kernel
def sweep(
    shape: Shape,
    scale: Scale,
    gaps: NDArray,
    all_pairs: NDArray,
    lengths: NDArray,
    nodes: NDArray,
    multiplied: NDArray,
    totals: NDArray,
    terms: NDArray,
    spare: NDArray,
    scores: NDArray,
    first: int,
    last: int,
) -> None:
    """Fill ``nodes``, ``multiplied``, ``totals`` and any ``terms`` for ``first:last``."""
    frames, durations, units, width, period = shape
    size, square = units + 1, (units + 1) * width
    mantissas, exponents, sums, peaks, vector = spare[0], spare[1], spare[2], spare[3], spare[4]
    zero, one, nothing = splat(0.0, nodes), splat(1.0, nodes), splat(-np.inf, nodes)
    log2e, floor, infinity = splat(scale[0], nodes), splat(-scale[1], nodes), splat(np.inf, nodes)
    for utterance in range(first, last):
        length, pairs = lengths[utterance], all_pairs[utterance % len(all_pairs)]
        store(mantissas, (length + 1) * units, one)
        store(exponents, (length + 1) * units, nothing)
        highest, context = zero, 0
        for time in range(length, -1, -1):
            start, after = (utterance * frames + time) * durations * units, (time + 1) * units
            count = min(length - time, durations) * units
            context = (utterance * (frames + 1) + time) * 4 * width
            entry = context + 2 * width
            best = _sum_row(shape, scale, scores, terms, spare, start, after, count)
            highest = greater(best, highest)
            for unit in range(0, width, WIDTH):
                total, index = load(sums, unit), unit + units
                while index < unit + period:
                    total, index = total + load(sums, index), index + units
                total = where_first(units - unit, total, one)
                peak = where_first(units - unit, load(peaks, unit), nothing)
                highest = where_greater(infinity, total, highest, infinity)
                store(nodes, entry + unit, where_greater(peak, floor, total, one))
                store(nodes, entry + width + unit, where_greater(peak, floor, peak, nothing))
            if time == length:
                nodes[entry + width + units] = 0.0

            top, shortfall = unscale(nodes, entry, width, vector, (0, 1)), zero
            for unit in range(0, width, WIDTH):
                total = dot(vector, (0, 1), pairs, (3 * square + unit * size, WIDTH), size)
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
                        weight = load(pairs, square + unit * size + row * WIDTH)
                        mantissa, exponent = from_log(weight)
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
                index = time * units + unit
                store(mantissas, index, where_first(units - unit, total, load(mantissas, index)))
                store(exponents, index, where_first(units - unit, peak, load(exponents, index)))

        # No sum of prefixes or of suffixes has an exponent above ``reach``.
        shift = zero
        for unit in range(0, width, WIDTH):
            shift = greater(load(pairs, 4 * square + unit), shift)
        gain = greatest_lane(highest * log2e) + greatest_lane(shift) + math.log2(2.0 * size + 2)
        reach = (length + 1) * gain + 100
        bits = math.log2(np.float64(at(nodes, context + units)))
        bits += at(nodes, context + width + units)
        is_exact = reach < scale[1] and bits > reach - scale[1]
        totals[utterance] = bits / scale[0] if is_exact else np.nan


@kernel
def flow(
    shape: Shape,
    scale: Scale,
    gaps: NDArray,
    all_pairs: NDArray,
    lengths: NDArray,
    nodes: NDArray,
    multiplied: NDArray,
    totals: NDArray,
    terms: NDArray,
    spare: NDArray,
    counts: NDArray,
    seeds: NDArray,
    skips: NDArray,
    crossings: NDArray,
    first: int,
    last: int,
) -> None:
    """After a sweep, ``seeds`` times the expected counts, for the utterances that have a total.

    They go into ``terms`` for the scores, ``skips``, which starts as zero, for the gaps, and
    ``crossings`` for the transitions. ``counts`` is room for a float64 matrix. A node's rate is its
    flow over its mantissa.
    """
    frames, durations, units, width, _ = shape
    size, row_size, square = units + 1, durations * units, (units + 1) * width
    flows, carried, rates, vectors, entry_rates = spare[0], spare[1], spare[2], spare[3], spare[4]
    zero, one, floor = splat(0.0, nodes), splat(1.0, nodes), splat(-scale[1], nodes)
    turn = WIDTH % units
    for utterance in range(first, last):
        if math.isnan(totals[utterance]):
            continue
        length, pairs = lengths[utterance], all_pairs[utterance % len(all_pairs)]
        seed, correction = splat(seeds[utterance], nodes), one
        for index in range(0, (length + 1) * units + WIDTH, WIDTH):
            store(flows, index, zero)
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
            top, mass = unscale(nodes, entry, width, vectors, column), zero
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
                    rate = dot(rates, (here, 1), pairs, (2 * square + unit * size, WIDTH), size)
                    rate = rate * power_of_two(peak - top)
                else:
                    store(vectors, column[0] + unit * column[1], zero)
                    for row in range(size):
                        place = unit * size + row * WIDTH
                        source = splat(at(rates, here + row), nodes)
                        reference = greater(splat(at(nodes, context + width + row), nodes), floor)
                        part = times_exp(load(pairs, place), source, peak, reference)
                        rate = rate + part
                        part = convert(part * load(nodes, entry + unit), counts)
                        store(counts, place, load(counts, place) + part)
                store(entry_rates, unit, rate)

            # The rates repeat, so that a load can begin at any unit.
            rate, index = load(entry_rates, 0), units
            while index < units + WIDTH:
                store(entry_rates, index, rate)
                index += units
            unit = 0
            for index in range(0, count, WIDTH):
                prefetch(terms, start + index + _AHEAD)
                part = load_first(terms, start + index, count - index, zero)
                part = part * load(entry_rates, unit)
                store_first(terms, start + index, count - index, part * seed)
                part = part + load(flows, after + index)
                store(flows, after + index, part)
                mass = mass + part
                unit += turn - units if unit + turn >= units else turn
            # All that is under way adds up to one, which stops rounding errors from building up.
            correction = one / splat(sum_of_lanes(mass), nodes)
            stop = row_size if count else (frames - time) * row_size
            for index in range(count, stop, WIDTH):
                store_first(terms, start + index, stop - index, zero)

            if time == length or time % _RUN == _RUN - 1:
                for unit in range(0, width, WIDTH):
                    for row in range(size):
                        place, walk = unit * size + row * WIDTH, (unit * column[1], WIDTH)
                        part = dot(rates, (row, width), vectors, walk, time % _RUN + 1)
                        part = convert(part * load(pairs, 2 * square + place), counts)
                        store(counts, place, load(counts, place) + part)

        for row in range(size):
            for unit in range(0, width, WIDTH):
                part = convert(load(counts, unit * size + row * WIDTH), nodes) * seed
                store_first(crossings, (utterance * size + row) * size + unit, size - unit, part)
