"""Crossing the transitions as a product of a vector and a matrix of probabilities.

This takes one exponential for each unit, where the log domain takes one for each pair. It is used
at a time only if no unit's sum is small enough for the terms that underflow to matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import WIDTH, at, convert, exp, load, log, splat, store
from asrstruct.kernels.cpu.uncounted import uncounted_jit

# Code that only kernels call needs no entry points of its own, which take long to compile.
subroutine = uncounted_jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
# ``exp`` drops terms below e^-60, which is e^-25 of this.
_LEAST_SUM = 6e-16


class Products(NamedTuple):
    """Float64 arrays, padded to whole vectors. Shared transitions are held once.

    ``shifts`` (batch, units) has each column's greatest weight, and ``matrices`` (batch, units *
    units) the exponentials of the weights less that. ``vectors`` is laid out like one table of a
    sweep; a row holds exp(weight - the row's greatest) where ``used`` is set, and else zeros.
    """

    matrices: NDArray
    shifts: NDArray
    vectors: NDArray
    used: NDArray

    @classmethod
    def of(cls, transitions: NDArray, rows: int, width: int) -> Products:
        batch, size, _ = transitions.shape
        shifts, matrices = np.full((batch, width), -np.inf), np.zeros((batch, size, width))
        shifts[:, :size] = transitions.max(1)
        with np.errstate(invalid="ignore", over="ignore"):
            distances = transitions - shifts[:, None, :size]
            np.exp(distances, out=matrices[..., :size], where=distances > -300)
        flat = matrices.reshape(batch, size * width)
        return cls(flat, shifts, np.zeros(rows * width), np.zeros(rows, np.bool_))

    def square(self, size: int) -> NDArray:
        """The matrices as (batch, size, size), without their padding."""
        return self.matrices.reshape(len(self.shifts), size, self.shifts.shape[1])[..., :size]

    def transposed(self, size: int) -> Products:
        matrices = np.zeros((len(self.shifts), size, self.shifts.shape[1]))
        matrices[..., :size] = self.square(size).swapaxes(1, 2)
        return self._replace(matrices=matrices.reshape(self.matrices.shape))


@subroutine
def multiply(
    vector: NDArray, row: int, matrix: NDArray, size: int, out: NDArray, target: int
) -> None:
    """Store ``vector[row : row + size]`` times the padded ``matrix`` from ``out[target]`` on."""
    width = len(matrix) // size
    for unit in range(0, width, WIDTH):
        total = splat(0.0, out)
        for term in range(size):
            total = total + splat(at(vector, row + term), out) * load(matrix, term * width + unit)
        store(out, target + unit, total)


@subroutine
def cross(
    products: Products,
    utterance: int,
    size: int,
    row: int,
    nodes: NDArray,
    places: tuple[int, int, int],
    like: NDArray,
) -> bool:
    """Try one crossing, with exponentials in the dtype of ``like``; say whether it was exact.

    ``places`` are where ``nodes`` has the weights before it, those after it, and their sums.
    """
    source, target, sums = places
    matrices, all_shifts, vectors, used = products
    shifts = all_shifts[utterance % len(matrices)]
    peak = -np.inf
    for unit in range(size):
        peak = max(peak, at(nodes, source + unit))
    for unit in range(0, len(shifts), WIDTH):
        distance = convert(load(nodes, source + unit) - splat(peak, nodes), like)
        store(vectors, row + unit, convert(exp(distance), nodes))
    multiply(vectors, row, matrices[utterance % len(matrices)], size, nodes, sums)
    exact = True
    for unit in range(len(shifts)):
        if shifts[unit] == -np.inf:
            nodes[sums + unit] = 1.0
        exact &= at(nodes, sums + unit) > _LEAST_SUM
    used[row // len(shifts)] = exact
    for unit in range(0, len(shifts), WIDTH):
        if exact:
            spread = convert(log(convert(load(nodes, sums + unit), like)), nodes)
            store(nodes, target + unit, splat(peak, nodes) + load(shifts, unit) + spread)
        else:
            store(vectors, row + unit, splat(0.0, nodes))
    return exact
