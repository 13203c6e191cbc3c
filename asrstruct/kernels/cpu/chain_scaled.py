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
from asrstruct.kernels.cpu.chain_products import lay_out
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
    With ``keep`` it holds an array the size of the scores, which the first ``flow`` returns as
    their gradient. Any other ``flow`` has to sweep again.
    """

    def __init__(self, chain: Chain, keep: bool) -> None:
        batch, frames, durations, units = chain.scores.shape
        size, width = units + 1, (units // WIDTH + 1) * WIDTH
        scores = chain.scores.numpy(force=True).ravel()
        dtype, scale = scores.dtype, _SCALES[scores.dtype.type]
        self._shape = (frames, durations, units, width, _period(durations, units))
        self._lengths, self.totals = chain.lengths.contiguous().numpy(), np.empty(batch)

        distinct = batch if chain.transitions.stride(0) else 1
        transitions = chain.transitions.numpy(force=True)[:distinct]
        rows = (len(transitions), (4 * size + 1) * width)
        pairs = aligned(math.prod(rows), dtype).reshape(rows)
        lay_out(size, width, scale, _flat(transitions, dtype), pairs)
        gaps = _flat(chain.gaps.numpy(force=True), dtype)
        nodes = aligned(batch * (frames + 1) * 4 * width, dtype)
        multiplied = np.empty(batch * (frames + 1), bool)
        tables = (nodes, multiplied, self.totals)
        self._arguments = (self._shape, scale, gaps, pairs, self._lengths, *tables)
        # NumPy asks for huge pages, and page faults would otherwise cost more than the arithmetic.
        terms = aligned(len(scores) * keep, dtype)
        self._kept = [terms] * keep
        self._run(chain_rows.sweep, terms, lambda: (scores,))

    def _run(self, kernel: Any, terms: NDArray, own: Callable[[], tuple[Any, ...]]) -> None:
        """Run a kernel on all threads. ``own`` makes each thread's further arguments."""
        frames, _, _, width, period = self._shape
        room = (frames + 3) * width + 2 * (period // WIDTH + 2) * WIDTH

        def work(first: int, last: int) -> None:
            spare = aligned(5 * room, terms.dtype).reshape(5, room)
            with without_subnormals():
                kernel(*self._arguments, terms, spare, *own(), first, last)

        run_split(work, self._lengths + 1)

    def flow(self, chain: Chain, seed: Tensor | None) -> Weights:
        """``seed`` times the expected counts. They are left unset where the total was NaN."""
        try:
            terms = self._kept.pop()
        except IndexError:
            return ScaledSweep(chain, True).flow(chain, seed)
        dtype, (_, _, units, width, _) = terms.dtype, self._shape
        seeds = _flat(np.ones(len(self.totals)) if seed is None else seed.numpy(force=True), dtype)
        gaps, pairs = np.zeros(chain.gaps.shape, dtype), np.empty(chain.transitions.shape, dtype)
        rest = (seeds, gaps.ravel(), pairs.ravel())
        self._run(chain_rows.flow, terms, lambda: (np.empty((units + 1) * width), *rest))
        return (
            torch.from_numpy(terms.reshape(chain.scores.shape)),
            torch.from_numpy(gaps).to(chain.gaps.dtype),
            torch.from_numpy(pairs).to(chain.transitions.dtype),
        )
