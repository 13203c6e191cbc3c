"""Semiring matrix products, one lane for each entry of the result.

Laying all entries of a batch in one row keeps the lanes full for the small matrices of HMM states.
Inputs have any strides; results are contiguous.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY, accumulate

BLOCK = tl.constexpr(256)


@triton.jit
def _entries(size: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tuple[tl.tensor, ...]:
    """This program's entries of a (batch, rows, columns) result: flat, a mask, and by axis."""
    entry = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return entry, entry < size, entry // columns // rows, entry // columns % rows, entry % columns


@kernel
def product(
    left: tl.tensor,
    left_batch: tl.int64,
    left_row: tl.int64,
    left_column: tl.int64,
    right: tl.tensor,
    right_batch: tl.int64,
    right_row: tl.int64,
    right_column: tl.int64,
    peaks: tl.tensor,
    details: tl.tensor,
    size: tl.int64,
    rows: tl.int64,
    inner: tl.int64,
    columns: tl.int64,
    ARGMAX: tl.constexpr,
) -> None:
    """Each entry's greatest term, and in ``details`` the sum of ``exp(term - peak)``.

    With ``ARGMAX``, ``details`` gets the index of the first greatest term instead.
    """
    entry, real, batch, row, column = _entries(size, rows, columns)
    lefts = left + batch * left_batch + row * left_row
    rights = right + batch * right_batch + column * right_column
    peak = tl.full((BLOCK,), -INFINITY, left.dtype.element_ty)
    found = tl.full((BLOCK,), 0, details.dtype.element_ty)
    for index in range(inner):
        term = tl.load(lefts + index * left_column, mask=real, other=0.0)
        term += tl.load(rights + index * right_row, mask=real, other=0.0)
        if ARGMAX:
            better = (term > peak) | (term != term)
            peak = tl.where(better, term, peak)
            found = tl.where(better, index, found)
        else:
            peak, found = accumulate(peak, found, term)
    tl.store(peaks + entry, peak, mask=real)
    tl.store(details + entry, found, mask=real)


@kernel
def left_gradient(
    left: tl.tensor,
    left_batch: tl.int64,
    left_row: tl.int64,
    left_column: tl.int64,
    right: tl.tensor,
    right_batch: tl.int64,
    right_row: tl.int64,
    right_column: tl.int64,
    peaks: tl.tensor,
    scales: tl.tensor,
    peak_row: tl.int64,
    peak_column: tl.int64,
    gradient: tl.tensor,
    size: tl.int64,
    rows: tl.int64,
    inner: tl.int64,
    columns: tl.int64,
) -> None:
    """``gradient[i, k] = sum_j scales[i, j] * exp(left[i, k] + right[k, j] - peaks[i, j])``.

    ``peaks`` and ``scales`` share their strides, and each of their matrices is one dense block.
    """
    entry, real, batch, row, index = _entries(size, rows, inner)
    factor = tl.load(
        left + batch * left_batch + row * left_row + index * left_column, mask=real, other=0.0
    )
    rights = right + batch * right_batch + index * right_row
    places = batch * rows * columns + row * peak_row
    found = tl.full((BLOCK,), 0.0, factor.dtype)
    for column in range(columns):
        term = factor + tl.load(rights + column * right_column, mask=real, other=0.0)
        peak = tl.load(peaks + places + column * peak_column, mask=real, other=0.0)
        scale = tl.load(scales + places + column * peak_column, mask=real, other=0.0)
        found += tl.where(peak == -INFINITY, 0.0, scale * tl.exp(term - peak))
    tl.store(gradient + entry, found, mask=real)
