"""Products over any ranges of a sequence of matrices, with the work shared between ranges."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.semiring.arguments import (
    check_alike,
    checked_elements,
    checked_integers,
    common_batch,
)
from asrstruct.semiring.base import Semiring
from asrstruct.semiring.matrices import identity, matmul
from asrstruct.semiring.sequences import frames_first, pair_products


class RangeProducts:
    """The products of ``matrices[start:end]``, for any list of ranges.

    It holds the products of aligned blocks of 1, 2, 4, ... frames, which takes O(frames * states^3)
    time and doubles the memory of ``matrices``. A range is then cut at one block boundary. The part
    before the cut is shared by all ranges with that start and the part after it by all with that
    end, and each takes at most one product for each size of block.

    Args:
        matrices: elements, (..., frames, states, states, *semiring.shape).
        semiring: their semiring.
    """

    @eager
    def __init__(self, matrices: Tensor, semiring: Semiring) -> None:
        self._semiring = semiring
        sequence = frames_first(matrices, semiring)
        require_memory(
            3 * sequence.numel() * sequence.element_size(),
            sequence.device,
            f"the block products of {tuple(matrices.shape)}",
            "pass fewer matrices at a time",
        )
        axis = semiring.axis(sequence, -2)
        self._batch, self._states = sequence.shape[1:axis], sequence.shape[axis]
        self._blocks = [sequence]
        while len(self._blocks[-1]) > 1:
            self._blocks.append(pair_products(self._blocks[-1], semiring))

    @eager
    def products(self, starts: Tensor | Sequence[int], ends: Tensor | Sequence[int]) -> Tensor:
        """(..., *ranges, states, states, *semiring.shape) for ``0 <= starts < ends <= frames``.

        ``starts`` and ``ends`` broadcast together, to the shape ``ranges``. The time is
        O(states^3) for each range, and log2(longest range) times that for each distinct boundary.
        """
        sequence = self._blocks[0]
        unit = identity(self._states, sequence, self._semiring).expand_as(sequence)
        return self._between(starts, ends, unit, unit)

    @eager
    def scores(
        self,
        starts: Tensor | Sequence[int],
        ends: Tensor | Sequence[int],
        initial: Tensor,
        final: Tensor,
    ) -> Tensor:
        """``initial`` times each range's product times ``final``: (..., *ranges, *semiring.shape).

        ``initial`` and ``final`` broadcast to (..., frames, states, *semiring.shape), and are read
        at a range's first and last frame. The time is O(states) for each range, and
        O(states^2 * log2(longest range)) for each distinct boundary.
        """
        axis = -1 - len(self._semiring.shape)
        rows = self._per_frame("initial", initial).unsqueeze(axis - 1)
        columns = self._per_frame("final", final).unsqueeze(axis)
        return self._between(starts, ends, rows, columns).squeeze((axis - 1, axis))

    def _per_frame(self, name: str, vectors: Tensor) -> Tensor:
        vectors = checked_elements(name, vectors, ("states",), self._semiring)
        check_alike(name, vectors, "matrices", self._blocks[0])
        shape = (*self._batch, len(self._blocks[0]), self._states, *self._semiring.shape)
        sizes = zip(vectors.shape[::-1], shape[::-1], strict=False)
        if vectors.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"{name} must broadcast to {shape}, not {tuple(vectors.shape)}")
        return vectors.expand(shape).movedim(len(self._batch), 0)

    def _checked_ranges(
        self, starts: Tensor | Sequence[int], ends: Tensor | Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        starts, ends = checked_integers("starts", starts), checked_integers("ends", ends)
        shape = common_batch("ends", ends.shape, "starts", starts.shape)
        starts, ends, frames = starts.expand(shape), ends.expand(shape), len(self._blocks[0])
        wrong = (starts < 0) | (ends <= starts) | (ends > frames)
        if wrong.any():
            found = int(starts[wrong][0]), int(ends[wrong][0])
            raise ValueError(f"starts and ends must have 0 <= start < end <= {frames}, not {found}")
        return starts, ends

    def _between(
        self,
        starts: Tensor | Sequence[int],
        ends: Tensor | Sequence[int],
        rows: Tensor,
        columns: Tensor,
    ) -> Tensor:
        starts, ends = self._checked_ranges(starts, ends)
        shape, starts, ends = starts.shape, starts.flatten(), ends.flatten()
        # A range's level is the least at which its start, rounded up to a block boundary, meets
        # its end, rounded down.
        levels = torch.zeros_like(starts)
        for level in range(len(self._blocks)):
            levels += -(-starts >> level) < ends >> level
        before = self._grown(starts, levels, rows, True)
        after = self._grown(ends, levels, columns, False)
        products = matmul(before, after, self._semiring).movedim(0, len(self._batch))
        return products.reshape(*self._batch, *shape, *products.shape[len(self._batch) + 1 :])

    def _grown(self, times: Tensor, levels: Tensor, seeds: Tensor, rightwards: bool) -> Tensor:
        """For each time, its seed times the frames from there to a block boundary of its level."""
        distinct, owners = times.unique(return_inverse=True)
        highest = torch.zeros_like(distinct).scatter_reduce_(0, owners, levels, "amax")
        height, device = int(highest.max()) if len(times) else 0, seeds.device
        count = len(times) + len(distinct) * (height + 1) * 2
        entries = count * math.prod(seeds.shape[1:])
        entries += int(highest.sum()) // 2 * math.prod(self._blocks[0].shape[1:])
        require_memory(
            entries * seeds.element_size(),
            device,
            f"the products of {len(times)} ranges",
            "ask for fewer starts and ends at a time",
        )
        partial = [seeds.index_select(0, (distinct if rightwards else distinct - 1).to(device))]
        for level, blocks in enumerate(self._blocks[:height]):
            boundary = -(-distinct >> level) if rightwards else distinct >> level
            moving = ((boundary & 1).bool() & (highest > level)).nonzero()[:, 0]
            passed = boundary[moving] if rightwards else boundary[moving] - 1
            moving, passed = moving.to(device), passed.to(device)
            so_far, block = partial[-1].index_select(0, moving), blocks.index_select(0, passed)
            left, right = (so_far, block) if rightwards else (block, so_far)
            grown = matmul(left, right, self._semiring)
            partial.append(partial[-1].index_copy(0, moving, grown))
        return torch.cat(partial).index_select(0, (levels * len(distinct) + owners).to(device))
