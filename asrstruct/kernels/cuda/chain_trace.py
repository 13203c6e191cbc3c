"""Tracing best paths back through the forward tables of maxima, one program for each utterance."""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY

TERMS = tl.constexpr(128)


@triton.jit
def _best(
    nodes: tl.tensor,
    node_step: tl.tensor,
    weights: tl.tensor,
    weight_step: tl.tensor,
    count: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """The first best ``nodes[k * node_step] + weights[k * weight_step]``: its ``k`` and value.

    ``k`` is below ``count`` whatever the terms are.
    """
    peaks, found = tl.full((TERMS,), -INFINITY, tl.float64), tl.full((TERMS,), 0, tl.int64)
    for first in range(0, count, TERMS):
        term = first + tl.arange(0, TERMS).to(tl.int64)
        values = tl.load(nodes + term * node_step, mask=term < count, other=-INFINITY)
        values += tl.load(weights + term * weight_step, mask=term < count, other=0.0).to(tl.float64)
        found = tl.where(values > peaks, term, found)
        peaks = tl.where(values > peaks, values, peaks)
    peak = tl.max(peaks)
    return tl.min(tl.where(peaks == peak, found, count - 1)), peak


@kernel
def trace(
    scores: tl.tensor,
    gaps: tl.tensor,
    transitions: tl.tensor,
    lengths: tl.tensor,
    context: tl.tensor,
    entry: tl.tensor,
    marks: tl.tensor,
    frames: tl.int64,
    durations: tl.int64,
    units: tl.int64,
) -> None:
    """Put (unit, end) into ``marks``, which starts at -1, at the start of each best segment."""
    utterance = tl.program_id(0).to(tl.int64)
    width = units + 1
    context += utterance * (frames + 1) * width
    entry += utterance * (frames + 1) * width
    transitions += utterance * width * width
    time = tl.load(lengths + utterance)
    finite = tl.abs(tl.load(entry + time * width + units)) < INFINITY
    unit, _ = _best(context + time * width, 1, transitions + units, width, width)
    while finite & (unit < units) & (time > 0):
        frame, node = utterance * frames + time - 1, (time - 1) * width + unit
        extent, weight = _best(
            entry + node, -width, scores + frame * durations * units + unit,
            units - durations * units, tl.minimum(time, durations),
        )  # fmt: skip
        if weight < tl.load(context + node) + tl.load(gaps + frame).to(tl.float64):
            time -= 1
        else:
            tl.store(marks + 2 * (frame - extent), unit)
            tl.store(marks + 2 * (frame - extent) + 1, time)
            time -= 1 + extent
            unit, _ = _best(context + time * width, 1, transitions + unit, width, width)
