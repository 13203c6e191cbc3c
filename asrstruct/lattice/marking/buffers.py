"""Arrays for kernels that allocate nothing themselves."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def make_room(buffer: NDArray, rows: int) -> None:
    """Enlarge ``buffer`` in place if ``rows`` nearly fill it. No view of it may exist."""
    if 1.1 * rows > len(buffer):
        factor = 4 if buffer.nbytes < 1 << 22 else 1.25
        buffer.resize((int(factor * rows), *buffer.shape[1:]), refcheck=False)


def hash_table(keys: int, dtype: type = np.int32) -> NDArray:
    """An empty open-addressing table, which ``keys`` fill to a half at most."""
    return np.full(2 << int(keys).bit_length(), -1, dtype)


def offsets_of(owners: NDArray, count: int) -> NDArray:
    """(count + 1,) int64: where each owner's items start once they are sorted by owner."""
    offsets = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=count), out=offsets[1:])
    return offsets
