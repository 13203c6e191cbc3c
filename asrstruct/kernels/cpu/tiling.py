"""Cutting a request for segments into tiles, and running a kernel over them on all threads.

A tile is one unit from 16 neighbouring starts, one start to a lane. Its row is (utterance, unit,
first start, extents, position, stride): the lanes for an extent lie at ``position + extent *
stride`` of the kernel's array of lanes. Frame values are laid out (batch, columns, padded frames),
so that a tile's next frame is one load.

For all segments, that array holds only one block of starts, and so stays in the cache. A kernel
calls ``take_in`` before it reads a tile's lanes, or ``give_out`` after it writes them, which copy
the block from or to the dense array.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.lanes import (
    WIDTH,
    Walk,
    aligned,
    at,
    kernel,
    splat,
    store,
    subroutine,
    transpose,
)
from asrstruct.kernels.cpu.pool import run_split, without_subnormals
from asrstruct.kernels.structures import Segments

PADDING = 2 * WIDTH

Dense = tuple[NDArray, int, int, int]
"""The flat array of all segments, and its frames, durations and units: none for a list."""
Run = Callable[[NDArray, Dense], None]
"""Runs a kernel on its tiles, with the array that their positions refer to."""
Worker = Callable[[NDArray], Run]
"""Prepares one thread for the given tiles."""


@subroutine
def _copy_transposed(
    source: NDArray, walk: Walk, target: NDArray, target_walk: Walk, rows: int, columns: int
) -> None:
    (first, step), (target_first, target_step) = walk, target_walk
    if rows < WIDTH or columns < WIDTH:
        for i in range(rows):
            for j in range(columns):
                value = at(source, first + i * step + j)
                target[np.uintp(target_first + j * target_step + i)] = value
        return
    for row in range(0, rows, WIDTH):
        for column in range(0, columns, WIDTH):
            # The last square overlaps the one before it, so as to end at the edge.
            i, j = min(row, rows - WIDTH), min(column, columns - WIDTH)
            square = (target_first + j * target_step + i, target_step)
            transpose(source, (first + i * step + j, step), target, square)


@subroutine
def take_in(lanes: NDArray, dense: Dense, utterance: int, unit: int, start: int) -> None:
    array, frames, durations, units = dense
    if units and unit == 0:
        size, starts = durations * units, min(frames - start, WIDTH)
        walk = ((utterance * frames + start) * size, size)
        _copy_transposed(array, walk, lanes, (0, WIDTH), starts, size)


@subroutine
def give_out(
    lanes: NDArray, dense: Dense, utterance: int, unit: int, start: int, extents: int, fill: float
) -> None:
    array, frames, durations, units = dense
    for extent in range(extents, durations):
        store(lanes, (extent * units + unit) * WIDTH, splat(fill, lanes))
    if unit == units - 1:
        size, starts = durations * units, min(frames - start, WIDTH)
        walk = ((utterance * frames + start) * size, size)
        _copy_transposed(lanes, (0, WIDTH), array, walk, size, starts)


@kernel
def _lay_out(
    source: NDArray, target: NDArray, lengths: NDArray, frames: int, columns: int, fill: float
) -> None:
    padded = frames + PADDING
    for index in range(len(lengths)):
        length, first = lengths[index], index * columns * padded
        walk = (index * frames * columns, columns)
        _copy_transposed(source, walk, target, (first, padded), length, columns)
        for row in range(first, first + columns * padded, padded):
            for frame in range(length, padded, WIDTH):
                store(target, row + min(frame, padded - WIDTH), splat(fill, target))


def frames_last(values: Tensor, lengths: Tensor, fill: float) -> NDArray:
    """(batch, frames, columns) as the kernels read them, with ``fill`` beyond each length."""
    batch, frames, columns = values.shape
    source = values.detach().contiguous().numpy()
    array = np.empty((batch, columns, frames + PADDING), source.dtype)
    _lay_out(source.ravel(), array.ravel(), lengths.contiguous().numpy(), frames, columns, fill)
    return array


class Tiling(ABC):
    """The ``tiles`` of a request, sorted by utterance, none reaching past its utterance's end."""

    def __init__(self, tiles: list[NDArray], states: NDArray) -> None:
        self.tiles = np.stack(np.broadcast_arrays(*tiles), -1).reshape(-1, len(tiles))
        self._costs = (tiles[3] * (states[tiles[1]] + 2) + 1).ravel()

    def _share(self, group: int, work: Callable[[NDArray], None]) -> None:
        """Give each thread a range of the groups of ``group`` tiles."""

        def some(first: int, last: int) -> None:
            if first < last:
                with without_subnormals():
                    work(self.tiles[first * group : last * group])

        run_split(some, self._costs.reshape(-1, group).sum(1))

    @abstractmethod
    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        """A kernel's result for each segment; ``fill`` for those that no tile reaches."""

    @abstractmethod
    def read(self, worker: Worker, weights: Tensor) -> None:
        """Run a kernel that takes a weight for each segment."""


class AllSegments(Tiling):
    """(batch, start, extent, unit)."""

    def __init__(self, lengths: Tensor, states: NDArray, frames: int, durations: int) -> None:
        self._shape = (len(lengths), frames, durations, len(states))
        utterance, block = np.indices((len(lengths), -(-frames // WIDTH))).reshape(2, -1, 1)
        start, unit = block * WIDTH, np.arange(len(states))
        extents = np.clip(lengths.numpy()[utterance] - start, 0, durations)
        places = [unit * WIDTH, np.array(len(states) * WIDTH)]
        super().__init__([utterance, unit, start, extents, *places], states)

    def _run(self, worker: Worker, dense: NDArray) -> None:
        _, frames, durations, units = self._shape

        def work(tiles: NDArray) -> None:
            lanes = aligned(durations * units * WIDTH, dense.dtype)
            worker(tiles)(lanes, (dense, frames, durations, units))

        self._share(units, work)

    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        # NumPy asks for huge pages, which spares most of the page faults of a new result.
        dense = aligned(math.prod(self._shape), dtype).reshape(self._shape)
        self._run(worker, dense.ravel())
        return torch.from_numpy(dense)

    def read(self, worker: Worker, weights: Tensor) -> None:
        self._run(worker, np.ascontiguousarray(weights.numpy()).ravel())


class ListedSegments(Tiling):
    """A list of segments. Each tile runs as far as the longest that it holds."""

    def __init__(self, lengths: Tensor, states: NDArray, frames: int, segments: Segments) -> None:
        grid = (len(lengths), -(-frames // WIDTH), len(states))
        keys = (segments.utterance * grid[1] + segments.start // WIDTH) * grid[2] + segments.unit
        keys, extent = torch.broadcast_tensors(keys, segments.extent)
        extents = torch.zeros(int(np.prod(grid)), dtype=torch.long)
        extents.scatter_reduce_(0, keys.flatten(), extent.flatten() + 1, "amax")
        firsts = (extents.cumsum(0) - extents) * WIDTH
        self._positions = firsts[keys] + extent * WIDTH + segments.start % WIDTH
        self._size = int(extents.sum()) * WIDTH
        used = np.flatnonzero(extents.numpy())
        utterance, block, unit = np.unravel_index(used, grid)
        start = block * WIDTH
        reach = np.clip(lengths.numpy()[utterance] - start, 0, extents.numpy()[used])
        places = [firsts.numpy()[used], np.array(WIDTH)]
        super().__init__([utterance, unit, start, reach, *places], states)

    def _run(self, worker: Worker, data: NDArray) -> None:
        self._share(1, lambda tiles: worker(tiles)(data, (data, 0, 0, 0)))

    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        data = np.full(self._size, fill, dtype)
        self._run(worker, data)
        return torch.from_numpy(data).take(self._positions)

    def read(self, worker: Worker, weights: Tensor) -> None:
        data = np.zeros(self._size, weights.numpy().dtype)
        torch.from_numpy(data).index_add_(0, self._positions.flatten(), weights.flatten())
        self._run(worker, data)
