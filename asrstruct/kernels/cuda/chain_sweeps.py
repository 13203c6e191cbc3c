"""The semi-Markov sweeps: one program walks through each utterance.

The points of ``Tables`` are nodes, held in float64 planes that lie ``plane`` elements apart. The
first has their weights. A log-sum also keeps its ``PEAK``, the greatest term, and its ``TOTAL``,
the sum of ``exp(term - peak)``. In ``MEANS`` mode ``MEAN`` has the expected cost of the prefixes.
Only the exponentials of differences are taken in the precision of the scores.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY, shift_for

# A mode's value is the number of planes that it fills.
MAXIMUM = tl.constexpr(1)
LOG = tl.constexpr(3)
MEANS = tl.constexpr(4)

PEAK = tl.constexpr(1)
TOTAL = tl.constexpr(2)
MEAN = tl.constexpr(3)

TERMS = tl.constexpr(64)
UNITS = tl.constexpr(16)


@triton.jit
def _without_nan(values: tl.tensor) -> tl.tensor:
    """A maximum would drop a NaN. As +inf, it still leaves its utterance with no finite total."""
    return tl.where(values == values, values, INFINITY)


@triton.jit
def _through_gap(
    sources: tl.tensor,
    plane: tl.tensor,
    gaps: tl.tensor,
    costs: tl.tensor,
    frame: tl.tensor,
    mask: tl.tensor,
    MODE: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The weight and the cost of going from ``sources`` across a gap; -inf outside ``mask``."""
    places = frame + tl.full((UNITS,), 0, tl.int64)
    value = tl.load(sources, mask=mask, other=-INFINITY)
    value += tl.load(gaps + places, mask=mask, other=0.0).to(tl.float64)
    mean = tl.full((UNITS,), 0.0, tl.float64)
    if MODE == MEANS:
        mean += tl.load(sources + plane * MEAN, mask=mask, other=0.0)
        mean += tl.load(costs + places, mask=mask, other=0.0).to(tl.float64)
    return value, mean


@triton.jit
def _fold(
    targets: tl.tensor,
    real: tl.tensor,
    plane: tl.tensor,
    peak: tl.tensor,
    mean: tl.tensor,
    count: tl.tensor,
    wanted: tl.tensor,
    sources: tl.tensor,
    source_step: tl.tensor,
    weights: tl.tensor,
    costs: tl.tensor,
    places: tl.tensor,
    place_step: tl.tensor,
    MODE: tl.constexpr,
) -> None:
    """Fill the ``real`` nodes of ``targets`` from the term ``peak``, whose cost is ``mean``.

    Those that are ``wanted`` have ``count`` more terms, of which the ``k``-th is
    ``sources[k * source_step] + weights[places + k * place_step]``.
    """
    precision: tl.constexpr = weights.dtype.element_ty
    total = tl.where(peak == -INFINITY, 0.0, 1.0).to(tl.float64)
    mean = tl.where(peak == -INFINITY, 0.0, mean)
    if MODE == MAXIMUM:
        peak = _without_nan(peak)
    for first in range(0, count, TERMS):
        term = first + tl.arange(0, TERMS)[:, None].to(tl.int64)
        mask = (term < count) & wanted[None, :]
        source = sources[None, :] + term * source_step
        place = places[None, :] + term * place_step
        values = tl.load(source, mask=mask, other=-INFINITY)
        values += tl.load(weights + place, mask=mask, other=0.0).to(tl.float64)
        if MODE == MAXIMUM:
            values = _without_nan(values)
        higher = tl.maximum(peak, tl.max(values, 0))
        if MODE != MAXIMUM:
            shift = shift_for(higher)
            kept = tl.exp((peak - shift).to(precision)).to(tl.float64)
            shares = tl.exp((values - shift[None, :]).to(precision)).to(tl.float64)
            total = total * kept + tl.sum(shares, 0)
            if MODE == MEANS:
                cost = tl.load(source + plane * MEAN, mask=mask, other=0.0)
                cost += tl.load(costs + place, mask=mask, other=0.0).to(tl.float64)
                mean = tl.where(kept == 0.0, 0.0, mean * kept)
                mean += tl.sum(tl.where(shares == 0.0, 0.0, shares * cost), 0)
        peak = higher
    if MODE == MEANS:
        tl.store(targets + plane * MEAN, tl.where(total == 0.0, 0.0, mean / total), mask=real)
    if MODE != MAXIMUM:
        tl.store(targets + plane * PEAK, peak, mask=real)
        tl.store(targets + plane * TOTAL, total, mask=real)
        peak += tl.log(total)
    tl.store(targets, peak, mask=real)


@kernel
def sweep(
    scores: tl.tensor,
    gaps: tl.tensor,
    transitions: tl.tensor,
    lengths: tl.tensor,
    score_costs: tl.tensor,
    gap_costs: tl.tensor,
    transition_costs: tl.tensor,
    near: tl.tensor,
    far: tl.tensor,
    plane: tl.int64,
    backward: tl.int64,
    frames: tl.int64,
    durations: tl.int64,
    units: tl.int64,
    MODE: tl.constexpr,
) -> None:
    """Fill the nodes up to each utterance's length.

    Segments lead from ``far`` to ``near``, and transitions from ``near`` to ``far``: these are the
    entry and the context going forward, and the reverse if ``backward`` is one. A backward sweep
    takes the transitions transposed.
    """
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    width = units + 1
    forward = 1 - backward
    earlier = (backward - forward) * width
    score_step = units - forward * durations * units
    block = tl.arange(0, UNITS).to(tl.int64)
    for done in range(length + 1):
        time = forward * done + backward * (length - done)
        row = (utterance * (frames + 1) + time) * width
        frame = utterance * frames + time - forward

        for first in range(0, width, UNITS):
            unit = first + block
            crossing = (unit < width) & (forward * done > 0)
            value, mean = _through_gap(
                near + row + earlier + unit, plane, gaps, gap_costs, frame, crossing, MODE
            )
            value = tl.where((unit == units) & (done == 0), 0.0, value)
            _fold(
                near + row + unit, unit < width, plane, value, mean,
                tl.minimum(done, durations), unit < units, far + row + earlier + unit, earlier,
                scores, score_costs, frame * durations * units + unit, score_step, MODE,
            )  # fmt: skip
        # Each half of a step loads what other threads stored in the half before it.
        tl.debug_barrier()

        for first in range(0, width, UNITS):
            unit = first + block
            crossing = (unit < width) & (backward * done > 0)
            value, mean = _through_gap(
                far + row + earlier + unit, plane, gaps, gap_costs, frame, crossing, MODE
            )
            _fold(
                far + row + unit, unit < width, plane, value, mean,
                width, unit < width, near + row + 0 * unit, 1,
                transitions, transition_costs, utterance * width * width + unit, width, MODE,
            )  # fmt: skip
        tl.debug_barrier()
