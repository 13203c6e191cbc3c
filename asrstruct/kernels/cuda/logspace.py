"""Log-domain arithmetic inside Triton kernels. Sums of nothing are -inf, never NaN."""

from __future__ import annotations

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))


@triton.jit
def shift_for(peak: tl.tensor) -> tl.tensor:
    """What to subtract from terms whose greatest is ``peak`` before taking their exponentials."""
    return tl.where(peak == -INFINITY, 0.0, peak)


@triton.jit
def divisor_for(total: tl.tensor) -> tl.tensor:
    """What to subtract from the terms of a log-sum to get their log shares; -inf if it is empty."""
    return tl.where(total == -INFINITY, INFINITY, total)


@triton.jit
def log_add(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """``logaddexp``. It orders its arguments by ``where``, since ``maximum`` would drop a NaN."""
    high = tl.where(left > right, left, right)
    low = tl.where(left > right, right, left)
    return high + tl.log(1.0 + tl.exp(low - shift_for(high)))
