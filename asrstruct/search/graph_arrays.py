"""Transducers as NumPy arrays, which pass to and from OpenFst as its binary ``const`` files."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

STATE = np.dtype(
    [
        ("final", "f4"),
        ("first", "u4"),
        ("count", "u4"),
        ("input_epsilons", "u4"),
        ("output_epsilons", "u4"),
    ],
    align=True,
)
ARC = np.dtype([("input", "i4"), ("output", "i4"), ("cost", "f4"), ("target", "i4")], align=True)

_KIND = struct.pack("=ii5si8s", 0x7EB2FDD6, 5, b"const", 8, b"standard")
_FIELDS = struct.Struct("=iiQqqq")  # version, flags, properties, start, states, arcs
_HEADER_SIZE = len(_KIND) + _FIELDS.size
_ALIGNED_VERSION, _ALIGNED_FLAG, _EXPANDED_PROPERTY, _ALIGNMENT = 1, 4, 1, 16


class Transducer(NamedTuple):
    """State ``s`` owns ``count`` arcs from ``first`` on. Label 0 is epsilon; weights are costs."""

    start: int
    states: NDArray
    arcs: NDArray


def write_transducer(path: Path, transducer: Transducer) -> None:
    """Write a file that ``kaldifst.StdConstFst.read`` takes, and that can be mapped in place."""
    start, states, arcs = transducer
    fields = (_ALIGNED_VERSION, _ALIGNED_FLAG, _EXPANDED_PROPERTY, start, len(states), len(arcs))
    with path.open("wb") as file:
        file.write(_KIND + _FIELDS.pack(*fields))
        for table in (states, arcs):
            file.write(bytes(-file.tell() % _ALIGNMENT))
            file.write(table.view(np.uint8).data)


def map_transducer(path: Path) -> Transducer:
    """Map a trusted file into memory; only one written without alignment is copied."""
    image = np.asarray(np.memmap(path, np.uint8, mode="c"))
    if image[: len(_KIND)].tobytes() != _KIND:
        raise ValueError(f"{path} is not an OpenFst const file in this machine's byte order")
    _, flags, _, start, num_states, num_arcs = _FIELDS.unpack_from(image.data, len(_KIND))
    at, tables = _HEADER_SIZE, []
    for dtype, count in ((STATE, num_states), (ARC, num_arcs)):
        if flags & _ALIGNED_FLAG:
            at += -at % _ALIGNMENT
        table = image[at : at + count * dtype.itemsize]
        tables.append((table if flags & _ALIGNED_FLAG else table.copy()).view(dtype))
        at += len(table)
    return Transducer(start, *tables)
