"""Grouping the equal rows of a table that is held as columns."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def distinct_rows(*columns: NDArray) -> tuple[NDArray, NDArray]:
    """One position for each distinct row, in sorted order, and each row's rank among those."""
    order = np.lexsort(columns[::-1])
    is_new = np.zeros(len(order), bool)
    is_new[:1] = True
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    ranks = np.empty_like(order)
    ranks[order] = is_new.cumsum() - 1
    return order[is_new], ranks
