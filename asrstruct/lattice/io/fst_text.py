"""Weighted acceptors in OpenFst's text format."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_file

_BYTES_AT_ONCE = 1 << 20


def write_acceptor(
    path: Path,
    offsets: NDArray,
    labels: NDArray,
    targets: NDArray,
    costs: NDArray,
    finals: NDArray,
    symbols: Sequence[str],
) -> None:
    """Write ``from to word cost`` lines, and then ``state cost`` lines, atomically.

    State 0 starts, and reaches all others. State ``s`` has the arcs ``offsets[s]:offsets[s + 1]``.
    Costs are integers that are not negative, and ``finals`` is -1 where a state is not final.
    """
    used = np.zeros(len(symbols), bool)
    used[labels] = True
    names = [symbol if use else "_" for symbol, use in zip(symbols, used, strict=True)]
    for name in names:
        if name.split() != [name]:
            raise InputError(f"{path}: OpenFst's text format cannot hold the word '{name}'")
    words = np.array([f"{name} ".encode() for name in names], bytes)
    states = _numerals(len(finals), " ")
    amounts = _numerals(max(costs.max(initial=0), finals.max()) + 1, "\n")
    step = 1 + _BYTES_AT_ONCE // (2 * states.itemsize + words.itemsize + amounts.itemsize)
    with atomic_file(path) as partial, partial.open("wb") as file:
        for first in range(0, len(labels), step):
            end = min(first + step, len(labels))
            low, high = np.searchsorted(offsets, [first, end - 1], "right")
            degrees = np.diff(offsets[low - 1 : high + 1].clip(first, end))
            file.write(
                _lines(
                    np.repeat(states[low - 1 : high], degrees),
                    states.take(targets[first:end]),
                    words.take(labels[first:end]),
                    amounts.take(costs[first:end]),
                )
            )
        file.write(_lines(states[finals >= 0], amounts[finals[finals >= 0]]))


def _numerals(count: int, ending: str) -> NDArray:
    """The numbers below ``count`` as strings of one width, with zero bytes in front."""
    width = len(str(count - 1))
    text = np.full((count, width + 1), ord(ending), np.uint8)
    numbers = np.arange(count, dtype=np.uint32)
    for place in range(width):
        numbers, digits = np.divmod(numbers, 10)
        text[:, width - 1 - place] = digits + ord("0")
        if place:
            text[: 10**place, width - 1 - place] = 0
    return text.view(f"S{width + 1}")[:, 0]


def _lines(*fields: NDArray) -> bytes:
    """Join columns of padded strings, and drop the padding."""
    return np.rec.fromarrays(list(fields)).tobytes().translate(None, b"\0")
