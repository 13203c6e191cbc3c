"""The log-partition and its gradient on ``scaled`` numbers: prepares and runs ``chain_rows``."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu import chain_rows
from asrstruct.kernels.cpu.lanes import WIDTH, aligned
from asrstruct.kernels.cpu.pool import run_split, without_subnormals
from asrstruct.kernels.plain.chain import Weights
from asrstruct.kernels.structures import Chain

# The limits are within the sizes of exponent for which ``times_exp`` is exact.
_SCALES = {
    dtype: (float(dtype(1 / math.log(2))), limit)
    for dtype, limit in ((np.float32, 4e6), (np.float64, 2e15))
}


@lru_cache(maxsize=256)
def _period(durations: int, units: int) -> int:
    """The multiple of ``units`` whose columns of vectors cover a row with the least work."""

    def work(group: int) -> int:
        columns, blocks = -(-group * units // WIDTH), -(-units // WIDTH)
        return columns * (2 - (-durations // group)) + (group - 1) * blocks

    return units * min(range(1, WIDTH + 1), key=work)


def _flat(array: NDArray, dtype: np.dtype) -> NDArray:
    return np.ascontiguousarray(array, dtype).ravel()


class ScaledSweep:
    """One sweep. ``totals`` is NaN for an utterance whose weights it cannot sum exactly.

    Such an utterance has no path, or a NaN or +inf, or in float32 sums that could reach millions.
    """

    def __init__(self, chain: Chain) -> None:
        batch, frames, durations, units = chain.scores.shape
        size, width = units + 1, (units // WIDTH + 1) * WIDTH
        scores = chain.scores.numpy(force=True).ravel()
        dtype, scale = scores.dtype, _SCALES[scores.dtype.type]
        self._shape = (frames, durations, units, width, _period(durations, units))
        self._lengths = chain.lengths.contiguous().numpy()
        distinct = batch if chain.transitions.stride(0) else 1
        pairs = aligned(distinct * (4 * size + 1) * width, dtype).reshape(
            -1, (4 * size + 1) * width
        )
        pairs.fill(0.0)
        transitions = chain.transitions.numpy(force=True)[:distinct]
        chain_rows.lay_out(size, width, scale, _flat(transitions, dtype), pairs[:batch])
        nodes = aligned(batch * (frames + 1) * 4 * width, dtype)
        gaps, multiplied = (
            _flat(chain.gaps.numpy(force=True), dtype),
            np.empty((frames + 1) * batch, bool),
        )
        self._tables = (gaps, pairs, self._lengths, nodes, multiplied)
        self.totals = np.empty(batch)
        self._run(chain_rows.sweep, scores, lambda: (self.totals,))
        self._is_exact = self.totals == self.totals

    def _run(self, kernel: Any, scores: NDArray, arguments: Callable[[], tuple[Any, ...]]) -> None:
        frames, _, _, width, period = self._shape
        plane = (frames + 3) * width + (period // WIDTH + 2) * WIDTH

        def work(first: int, last: int) -> None:
            spare = aligned(8 * plane, scores.dtype).reshape(8, plane)
            shared = (self._shape, _SCALES[scores.dtype.type], scores, *self._tables)
            with without_subnormals():
                kernel(*shared, spare, *arguments(), first, last)

        run_split(work, self._lengths + 1)

    def flow(self, chain: Chain, seed: Tensor | None) -> Weights:
        """``seed`` times the expected counts. They are left unset where the total was NaN."""
        scores = chain.scores.numpy(force=True).ravel()
        dtype, (_, _, units, width, _) = scores.dtype, self._shape
        seeds = _flat(np.ones(len(self.totals)) if seed is None else seed.numpy(force=True), dtype)
        # NumPy asks for huge pages, and page faults would otherwise cost more than the arithmetic.
        results = (
            aligned(len(scores), dtype),
            np.zeros(chain.gaps.numel(), dtype),
            np.empty(chain.transitions.numel(), dtype),
        )
        rest = (self._is_exact, seeds, results)
        self._run(chain_rows.flow, scores, lambda: (np.empty((units + 1) * width), *rest))
        segments, gaps, pairs = (
            torch.from_numpy(result.reshape(weights.shape)).to(weights.dtype)
            for result, weights in zip(results, chain, strict=False)
        )
        return segments, gaps, pairs
