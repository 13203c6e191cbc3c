"""The transitions of ``chain_rows``, which it crosses as a product of a vector and a matrix.

An utterance's ``pairs`` are four matrices and a row: the transitions and their transpose; the same
as plain probabilities, with those from each unit divided by a power of two; and the exponents of
those powers. A matrix is (vectors in a row, rows, lanes), so that a product reads it in order.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    Walk,
    at,
    greater,
    greatest_lane,
    kernel,
    load,
    load_first,
    splat,
    store,
    subroutine,
    where_greater,
)
from asrstruct.kernels.cpu.scaled import nearest_whole, power_of_two, times_exp

# The logarithm of e to base two, as the dtype rounds it, and the limit on the size of exponents.
Scale = tuple[float, float]


@subroutine
def dot(numbers: NDArray, walk: Walk, vectors: NDArray, vector_walk: Walk, count: int) -> Any:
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
def unscale(nodes: NDArray, entry: int, width: int, out: NDArray, walk: Walk) -> Any:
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
def lay_out(size: int, width: int, scale: Scale, weights: NDArray, all_pairs: NDArray) -> None:
    """Fill ``all_pairs`` from flat transitions. A NaN or +inf gives an exponent of +inf."""
    square = size * width
    zero, one, floor = splat(0.0, weights), splat(1.0, weights), splat(-scale[1], weights)
    nothing, infinity = splat(-np.inf, weights), splat(np.inf, weights)
    for index in range(len(all_pairs)):
        pairs = all_pairs[index]
        for unit in range(0, width, WIDTH):
            for row in range(size):
                source, place = (index * size + row) * size + unit, unit * size + row * WIDTH
                store(pairs, place, load_first(weights, source, size - unit, nothing))
                store(pairs, square + place, nothing)
                store(pairs, 2 * square + place, zero)
        _transpose(pairs, np.intp(0), square, size)
        for unit in range(0, width, WIDTH):
            peak, rows = floor, range(unit * size, (unit + WIDTH) * size, WIDTH)
            for place in rows:
                bits = load(pairs, square + place) * splat(scale[0], pairs)
                peak = greater(where_greater(infinity, bits, bits, infinity), peak)
            peak = nearest_whole(peak)
            for place in rows:
                probability = times_exp(load(pairs, square + place), one, zero, peak)
                store(pairs, 3 * square + place, probability)
            store(pairs, 4 * square + unit, where_greater(peak, floor, peak, nothing))
        _transpose(pairs, 3 * square, 2 * square, size)
