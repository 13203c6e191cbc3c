"""One matrix or vector in Kaldi's binary, compressed or text encoding.

Malformed data raises ``ValueError``, to which the archive adds the file and the key.
"""

from __future__ import annotations

import math
import mmap
import re
import struct
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | mmap.mmap

_BINARY = re.compile(rb"\0B([FD][MV]|CM[23]?) ")
_TEXT = re.compile(rb"\s*\[")


def locate(data: Buffer, start: int) -> tuple[int, Callable[[], NDArray]]:
    """Where the matrix at ``start`` ends, and a function that decodes it into a new array."""
    if match := _BINARY.match(data, start):
        kind = match[1].decode()
        return (_compressed if kind[0] == "C" else _plain)(data, match.end(), kind)
    if match := _TEXT.match(data, start):
        first, last = match.end(), data.find(b"]", match.end())
        if last < 0:
            raise ValueError("truncated: no ']' closes the matrix")
        return last + 1, lambda: _text(data[first:last])
    _require(data, start + 6)
    raise ValueError(f"no Kaldi matrix of real numbers starts at byte {start}")


def encode(matrix: NDArray) -> bytes:
    """The binary form of a float32 or float64 matrix or vector."""
    kind = "FD"[matrix.itemsize == 8] + "VM"[matrix.ndim - 1]
    sizes = b"".join(struct.pack("<bi", 4, size) for size in matrix.shape)
    return f"\0B{kind} ".encode() + sizes + matrix.astype(f"<f{matrix.itemsize}").tobytes()


def _require(data: Buffer, end: int) -> int:
    if end > len(data):
        raise ValueError(f"truncated: the data needs {end} bytes, and the file has {len(data)}")
    return end


def _plain(data: Buffer, start: int, kind: str) -> tuple[int, Callable[[], NDArray]]:
    axes, dtype = 1 + (kind[1] == "M"), np.dtype("<f4" if kind[0] == "F" else "<f8")
    first = _require(data, start + 5 * axes)
    header = struct.unpack("<" + "bi" * axes, data[start:first])
    shape = header[1::2]
    if set(header[::2]) != {4} or min(shape) < 0:
        raise ValueError("the size of the matrix is damaged")
    end = _require(data, first + math.prod(shape) * dtype.itemsize)
    return end, lambda: np.frombuffer(data[first:end], dtype).reshape(shape).copy()


def _compressed(data: Buffer, start: int, kind: str) -> tuple[int, Callable[[], NDArray]]:
    first = _require(data, start + 16)
    least, extent, rows, columns = struct.unpack("<ffii", data[start:first])
    if min(rows, columns) < 0:
        raise ValueError("the size of the matrix is damaged")
    size = {"CM": columns * (8 + rows), "CM2": 2 * rows * columns, "CM3": rows * columns}[kind]
    end = _require(data, first + size)

    def spread(block: bytes, dtype: str) -> NDArray:
        return least + extent / np.iinfo(dtype).max * np.frombuffer(block, dtype)

    def decode() -> NDArray:
        if kind != "CM":
            values = spread(data[first:end], "<u2" if kind == "CM2" else "u1")
            return values.astype(np.float32).reshape(rows, columns)
        # Each column has its quartiles, and its bytes run linearly between them.
        middle = first + 8 * columns
        quartiles = spread(data[first:middle], "<u2").reshape(columns, 4)
        codes = np.frombuffer(data[middle:end], np.uint8).reshape(columns, rows)
        matrix = np.empty((rows, columns), np.float32)
        for column in range(columns):
            matrix[:, column] = np.interp(codes[column], (0, 64, 192, 255), quartiles[column])
        return matrix

    return end, decode


def _text(block: bytes) -> NDArray:
    """Numbers on one line with both brackets are a vector."""
    rows = [fields for line in block.splitlines() if (fields := line.split())]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ValueError(f"row {number} has {len(row)} numbers, and row 1 has {len(rows[0])}")
    if not rows:
        return np.zeros((0, 0), np.float32)
    try:
        with np.errstate(over="ignore"):
            matrix = np.array([list(map(float, row)) for row in rows]).astype(np.float32)
    except ValueError as error:
        raise ValueError(f"holds something other than numbers ({error})") from None
    return matrix if b"\n" in block or b"\r" in block else matrix[0]
