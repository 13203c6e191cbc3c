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
def divisor_for(peak: tl.tensor) -> tl.tensor:
    """Like ``shift_for``, but where ``peak`` is -inf it leaves every term with a share of zero."""
    return tl.where(peak == -INFINITY, INFINITY, peak)


@triton.jit
def accumulate(peak: tl.tensor, total: tl.tensor, term: tl.tensor) -> tuple[tl.tensor, ...]:
    """Add a term to the log-sum ``peak + log(total)``, with one exponential. A NaN is kept."""
    better = (term > peak) | (term != term)
    higher = tl.where(better, term, peak)
    ratio = tl.exp(tl.where(better, peak, term) - shift_for(higher))
    return higher, tl.where(better, total * ratio + 1.0, total + ratio)
