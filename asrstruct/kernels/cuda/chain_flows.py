"""The gradient of a forward sweep, as probability that flows back from the end of each utterance.

A node splits its flow among its terms by their shares of its own total. Unlike the product of a
forward and a backward table, this adds up to one however large the scores are.

``nodes`` are those of ``chain_sweeps``, with the entries half a plane after the contexts. ``rates``
is laid out likewise: each node's flow, divided by its total. With ``COSTED`` a second plane holds
that times the expected cost of the suffixes, and each count becomes its covariance with the cost.
"""

from __future__ import annotations

import triton
import triton.language as tl

from asrstruct.kernels.cuda.chain_sweeps import MEAN, PEAK, TERMS, TOTAL, UNITS
from asrstruct.kernels.cuda.launching import kernel
from asrstruct.kernels.cuda.logspace import INFINITY, divisor_for

PAIR_BLOCK = tl.constexpr(128)


@triton.jit
def _along(
    nodes: tl.tensor,
    rates: tl.tensor,
    plane: tl.tensor,
    end: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    weights: tl.tensor,
    costs: tl.tensor,
    place: tl.tensor,
    mask: tl.tensor,
    COSTED: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """For edges: their flow, that times the cost from the edge to the node ``end``, their count."""
    weight = tl.load(weights + place, mask=mask, other=-INFINITY)
    term = tl.load(nodes + source, mask=mask, other=0.0) + weight.to(tl.float64)
    peak = tl.load(nodes + plane * PEAK + target, mask=mask, other=0.0)
    share = tl.exp((term - divisor_for(peak)).to(weight.dtype)).to(tl.float64)
    flow = share * tl.load(rates + target, mask=mask, other=0.0)
    carried = flow
    count = flow
    if COSTED:
        carried = flow * tl.load(costs + place, mask=mask, other=0.0).to(tl.float64)
        carried += share * tl.load(rates + plane + target, mask=mask, other=0.0)
        carried = tl.where(flow == 0.0, 0.0, carried)
        means = nodes + plane * MEAN
        excess = tl.load(means + source, mask=mask, other=0.0) - tl.load(means + end)
        count = tl.where(flow == 0.0, 0.0, carried + flow * excess)
    return flow, carried, count


@triton.jit
def _settle(
    nodes: tl.tensor,
    rates: tl.tensor,
    plane: tl.tensor,
    node: tl.tensor,
    real: tl.tensor,
    flow: tl.tensor,
    carried: tl.tensor,
    COSTED: tl.constexpr,
) -> None:
    total = tl.load(nodes + plane * TOTAL + node, mask=real, other=0.0)
    idle = (total == 0.0) | (flow == 0.0)
    tl.store(rates + node, tl.where(idle, 0.0, flow / total), mask=real)
    if COSTED:
        tl.store(rates + plane + node, tl.where(idle, 0.0, carried / total), mask=real)


@kernel
def flow_back(
    scores: tl.tensor,
    gaps: tl.tensor,
    transitions: tl.tensor,
    lengths: tl.tensor,
    score_costs: tl.tensor,
    gap_costs: tl.tensor,
    transition_costs: tl.tensor,
    nodes: tl.tensor,
    rates: tl.tensor,
    seeds: tl.tensor,
    segment_counts: tl.tensor,
    gap_counts: tl.tensor,
    plane: tl.int64,
    frames: tl.int64,
    durations: tl.int64,
    units: tl.int64,
    COSTED: tl.constexpr,
) -> None:
    """Send ``seeds`` (batch,) back, one program for each utterance.

    ``segment_counts`` (like ``scores``) and ``gap_counts`` (batch, frames, units + 1) start at 0.
    """
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    width = units + 1
    entries = plane // 2
    end = entries + (utterance * (frames + 1) + length) * width + units
    block = tl.arange(0, UNITS).to(tl.int64)
    terms = tl.arange(0, TERMS)[:, None].to(tl.int64)
    for done in range(length + 1):
        row = (utterance * (frames + 1) + length - done) * width
        frame = utterance * frames + length - done
        extents = tl.minimum(done, durations)

        for first in range(0, width, UNITS):
            unit = first + block
            node = entries + row + unit
            flow = tl.where(node == end, tl.load(seeds + utterance), 0.0)
            carried = tl.full((UNITS,), 0.0, tl.float64)
            for shortest in range(0, extents, TERMS):
                extent = shortest + terms
                mask = (extent < extents) & (unit < units)[None, :]
                place = (frame * durations + extent) * units + unit[None, :]
                flows, costs, counts = _along(
                    nodes, rates, plane, end,
                    node[None, :] + 0 * extent, row + (extent + 1) * width + unit[None, :],
                    scores, score_costs, place, mask, COSTED,
                )  # fmt: skip
                tl.store(segment_counts + place, counts.to(scores.dtype.element_ty), mask=mask)
                flow += tl.sum(flows, 0)
                carried += tl.sum(costs, 0)
            _settle(nodes, rates, plane, node, unit < width, flow, carried, COSTED)
        # Each half of a step loads what other threads stored in the half before it.
        tl.debug_barrier()

        for first in range(0, width, UNITS):
            unit = first + block
            node = row + unit
            crossing = (unit < width) & (done > 0)
            flow, carried, skipped = _along(
                nodes, rates, plane, end, node, node + width,
                gaps, gap_costs, frame + 0 * unit, crossing, COSTED,
            )  # fmt: skip
            tl.store(gap_counts + frame * width + unit, skipped, mask=crossing)
            for lowest in range(0, width, TERMS):
                following = lowest + terms
                mask = (following < width) & (unit < width)[None, :]
                place = (utterance * width + unit[None, :]) * width + following
                flows, costs, counts = _along(
                    nodes, rates, plane, end,
                    node[None, :] + 0 * following, entries + row + following + 0 * unit[None, :],
                    transitions, transition_costs, place, mask, COSTED,
                )  # fmt: skip
                flow += tl.sum(flows, 0)
                carried += tl.sum(costs, 0)
            _settle(nodes, rates, plane, node, unit < width, flow, carried, COSTED)
        tl.debug_barrier()


@kernel
def pair_counts(
    transitions: tl.tensor,
    lengths: tl.tensor,
    costs: tl.tensor,
    nodes: tl.tensor,
    rates: tl.tensor,
    counts: tl.tensor,
    plane: tl.int64,
    frames: tl.int64,
    width: tl.int64,
    blocks: tl.int64,
    parts: tl.int64,
    COSTED: tl.constexpr,
) -> None:
    """After ``flow_back``, fill ``counts`` (batch, parts, width, width).

    The times are dealt out among ``parts`` matrices, each of which takes ``blocks`` programs.
    """
    program = tl.program_id(0).to(tl.int64)
    matrix = program // blocks
    utterance = matrix // parts
    length = tl.load(lengths + utterance)
    pair = program % blocks * PAIR_BLOCK + tl.arange(0, PAIR_BLOCK)
    real = pair < width * width
    place = utterance * width * width + pair
    row = utterance * (frames + 1) * width
    source = row + pair // width
    target = plane // 2 + row + pair % width
    end = plane // 2 + row + (length + 1) * width - 1
    total = tl.full((PAIR_BLOCK,), 0.0, tl.float64)
    for time in range(matrix % parts, length + 1, parts):
        _, _, count = _along(
            nodes, rates, plane, end, source + time * width, target + time * width,
            transitions, costs, place, real, COSTED,
        )  # fmt: skip
        total += count
    tl.store(counts + matrix * width * width + pair, total.to(counts.dtype.element_ty), mask=real)
