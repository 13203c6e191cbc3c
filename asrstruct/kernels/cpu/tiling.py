"""Cutting a request for segments into tiles, and running a kernel over them on all threads.

A tile is one unit from 16 neighbouring starts, one start to a lane. Its row is (utterance, unit,
first start, extents, position, stride): the lanes for an extent lie at ``position + extent *
stride`` of the kernel's last argument. Frame values are laid out (batch, columns, padded frames),
so that a tile's next frame is one load.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.lanes import WIDTH, aligned, kernel, transpose
from asrstruct.kernels.cpu.pool import run_split, without_subnormals
from asrstruct.kernels.structures import Segments

PADDING = 2 * WIDTH
_CHUNK_VALUES = 1 << 17

Run = Callable[[NDArray, NDArray], None]
"""Runs a kernel on some tiles, with the array that their positions refer to."""
Worker = Callable[[NDArray], Run]
"""Prepares one thread for the given tiles."""


@kernel
def _copy_transposed(
    source: NDArray, source_step: int, target: NDArray, target_step: int, rows: int, columns: int
) -> None:
    for row in range(0, rows, WIDTH):
        for column in range(0, columns, WIDTH):
            if rows >= WIDTH and columns >= WIDTH:
                # The last square overlaps the one before it, so as to end at the edge.
                i, j = min(row, rows - WIDTH), min(column, columns - WIDTH)
                walk = (i * source_step + j, source_step)
                transpose(source, walk, target, (j * target_step + i, target_step))
                continue
            for i in range(row, min(row + WIDTH, rows)):
                for j in range(column, min(column + WIDTH, columns)):
                    target[np.uintp(j * target_step + i)] = source[np.uintp(i * source_step + j)]


@kernel
def _exchange(chunk: NDArray, dense: NDArray, blocks: NDArray, size: int, inwards: bool) -> None:
    """Copy blocks of (starts, size) in ``dense`` to (size, WIDTH) in ``chunk``, or back."""
    for index in range(len(blocks)):
        lanes, rows, starts = (
            chunk[index * size * WIDTH :],
            dense[blocks[index, 0] :],
            blocks[index, 1],
        )
        if inwards:
            _copy_transposed(rows, size, lanes, WIDTH, starts, size)
        else:
            _copy_transposed(lanes, WIDTH, rows, size, size, starts)


@kernel
def _lay_out(source: NDArray, target: NDArray, lengths: NDArray, shape: tuple[int, ...]) -> None:
    frames, columns = shape
    padded = frames + PADDING
    for index, length in enumerate(lengths):
        one, laid_out = source[index * frames * columns :], target[index * columns * padded :]
        _copy_transposed(one, columns, laid_out, padded, length, columns)


def frames_last(values: Tensor, lengths: Tensor, fill: float) -> NDArray:
    """(batch, frames, columns) as the kernels read them, with ``fill`` beyond each length."""
    batch, frames, columns = values.shape
    source = values.detach().contiguous().numpy()
    array = np.full((batch, columns, frames + PADDING), fill, source.dtype)
    _lay_out(source.ravel(), array.ravel(), lengths.contiguous().numpy(), (frames, columns))
    return array


class Tiling(ABC):
    """The ``tiles`` of a request, sorted by utterance, none reaching past its utterance's end."""

    def __init__(self, tiles: list[NDArray], lengths: Tensor, states: NDArray) -> None:
        self.tiles = np.stack(np.broadcast_arrays(*tiles), -1).reshape(-1, len(tiles))
        utterances, units, starts, extents = self.tiles.T[:4]
        extents[:] = np.clip(lengths.numpy()[utterances] - starts, 0, extents)
        self._costs = extents * (states[units] + 2) + 1

    def _share(self, group: int, work: Callable[[int, int], None]) -> None:
        """Give each thread a range of the groups of ``group`` tiles."""

        def some(first: int, last: int) -> None:
            if first < last:
                with without_subnormals():
                    work(first, last)

        run_split(some, self._costs.reshape(-1, group).sum(1))

    @abstractmethod
    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        """A kernel's result for each segment; ``fill`` for those that no tile reaches."""

    @abstractmethod
    def read(self, worker: Worker, weights: Tensor) -> None:
        """Run a kernel that takes a weight for each segment."""


class AllSegments(Tiling):
    """(batch, start, extent, unit). Tiles pass through a chunk small enough to stay in cache."""

    def __init__(self, lengths: Tensor, states: NDArray, frames: int, durations: int) -> None:
        batch, self._units, self._size = len(lengths), len(states), durations * len(states)
        self._shape = (batch, frames, durations, self._units)
        self._blocks_in_chunk = max(_CHUNK_VALUES // (self._size * WIDTH), 1)
        utterance, block = np.indices((batch, -(-frames // WIDTH))).reshape(2, -1, 1)
        start, unit = block * WIDTH, np.arange(self._units)
        place = np.arange(len(block))[:, None] % self._blocks_in_chunk
        position = (place * self._size + unit) * WIDTH
        extents, stride = np.array(durations), np.array(self._units * WIDTH)
        super().__init__([utterance, unit, start, extents, position, stride], lengths, states)
        blocks = [(utterance * frames + start) * self._size, np.minimum(WIDTH, frames - start)]
        self._blocks = np.concatenate(blocks, 1)

    def _chunks(self, worker: Worker, dense: NDArray, fill: float | None) -> None:
        units, size, count = self._units, self._size, self._blocks_in_chunk

        def work(first: int, last: int) -> None:
            tiles = self.tiles[first * units : last * units]
            run, chunk = worker(tiles), aligned(count * size * WIDTH, dense.dtype)
            is_cut = (tiles[::units, 3] < self._shape[2]).tolist()
            begin = first
            while begin < last:
                end = min((begin // count + 1) * count, last)
                blocks, some = self._blocks[begin:end], self.tiles[begin * units : end * units]
                lanes = chunk[begin % count * size * WIDTH :]
                if fill is None:
                    _exchange(lanes, dense, blocks, size, True)
                elif any(is_cut[begin - first : end - first]):
                    chunk.fill(fill)
                run(some, chunk)
                if fill is not None:
                    _exchange(lanes, dense, blocks, size, False)
                begin = end

        self._share(units, work)

    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        # NumPy asks for huge pages, which spares most of the page faults of a new result.
        dense = aligned(math.prod(self._shape), dtype).reshape(self._shape)
        self._chunks(worker, dense.ravel(), fill)
        return torch.from_numpy(dense)

    def read(self, worker: Worker, weights: Tensor) -> None:
        self._chunks(worker, np.ascontiguousarray(weights.numpy()).ravel(), None)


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
        places = [extents.numpy()[used], firsts.numpy()[used], np.array(WIDTH)]
        super().__init__([utterance, unit, block * WIDTH, *places], lengths, states)

    def _run(self, worker: Worker, data: NDArray) -> None:
        self._share(1, lambda i, j: worker(self.tiles[i:j])(self.tiles[i:j], data))

    def write(self, worker: Worker, fill: float, dtype: np.dtype) -> Tensor:
        data = np.full(self._size, fill, dtype)
        self._run(worker, data)
        return torch.from_numpy(data).take(self._positions)

    def read(self, worker: Worker, weights: Tensor) -> None:
        data = np.zeros(self._size, weights.numpy().dtype)
        torch.from_numpy(data).index_add_(0, self._positions.flatten(), weights.flatten())
        self._run(worker, data)
