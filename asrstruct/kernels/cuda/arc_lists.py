"""Sums over the arcs of each node of a graph, for a block of nodes at a time.

A list of arcs is three arrays. Those of node ``n`` are ``bounds[n]:bounds[n + 1]``, each with the
node at its other end and a weight. A node gathers its own terms, ``TERMS`` at a time and always in
the same order, so nothing is added atomically.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from asrstruct.kernels.cuda.logspace import INFINITY, shift_for


def grouped(owners: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """The ``bounds`` of arcs that belong to the nodes ``owners``, and the order that they need."""
    owners, order = owners.contiguous().sort(stable=True)
    return torch.searchsorted(owners, torch.arange(nodes + 1, device=owners.device)), order


def both_ways(sources: Tensor, targets: Tensor, weights: Tensor, nodes: int) -> tuple[Tensor, ...]:
    """One list, with the arcs into each node and then, ``nodes`` further on, those out of each."""
    bounds, order = grouped(torch.cat([targets, sources + nodes]), 2 * nodes)
    return bounds, torch.cat([sources, targets])[order].int(), weights.repeat(2)[order]


@triton.jit
def arcs_of(bounds: tl.tensor, nodes: tl.tensor, real: tl.tensor) -> tuple[tl.tensor, ...]:
    """Each node's first arc and number of arcs, and the greatest such number."""
    first = tl.load(bounds + nodes, mask=real, other=0)
    count = (tl.load(bounds + nodes + 1, mask=real, other=0) - first).to(tl.int32)
    return first, count, tl.max(count)


@triton.jit
def log_sums(
    values: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    nodes: tl.tensor,
    real: tl.tensor,
    TERMS: tl.constexpr,
    PRECISION: tl.constexpr,
    MAXIMUM: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Each node's greatest ``values[end] + weight``, and by how much the log-sum exceeds that.

    Both are float64, and exponentials are taken in ``PRECISION``. With ``MAXIMUM`` the excess is
    zero. Either way it is NaN if a term is.
    """
    first, count, most = arcs_of(bounds, nodes, real)
    peak = tl.full(nodes.shape, -INFINITY, tl.float64)
    total = tl.full(nodes.shape, 0.0, PRECISION)
    for done in range(0, most, TERMS):
        rank = done + tl.arange(0, TERMS)[None, :]
        arcs, present = first[:, None] + rank, rank < count[:, None]
        others = tl.load(ends + arcs, mask=present, other=0)
        terms = tl.load(values + others, mask=present, other=-INFINITY)
        terms += tl.load(weights + arcs, mask=present, other=0.0)
        higher = tl.maximum(peak, tl.max(terms, 1))
        if MAXIMUM:
            total += tl.sum(tl.where(terms == terms, 0.0, terms).to(PRECISION), 1)
        else:
            shift = shift_for(higher)
            total *= tl.exp((peak - shift).to(PRECISION))
            total += tl.sum(tl.exp((terms - shift[:, None]).to(PRECISION)), 1)
        peak = higher
    if not MAXIMUM:
        total = tl.log(total)
    return peak, total.to(tl.float64)


@triton.jit
def weighted_sums(
    values: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    addends: tl.tensor,
    nodes: tl.tensor,
    real: tl.tensor,
    TERMS: tl.constexpr,
    ADDS: tl.constexpr,
) -> tl.tensor:
    """Each node's sum of ``values[end] * weight``, and with ``ADDS`` of its arcs' ``addends``."""
    first, count, most = arcs_of(bounds, nodes, real)
    sums = tl.full((nodes.shape[0], TERMS), 0.0, values.dtype.element_ty)
    for done in range(0, most, TERMS):
        rank = done + tl.arange(0, TERMS)[None, :]
        arcs, present = first[:, None] + rank, rank < count[:, None]
        others = tl.load(ends + arcs, mask=present, other=0)
        weight = tl.load(weights + arcs, mask=present, other=0.0)
        sums += weight * tl.load(values + others, mask=present, other=0.0)
        if ADDS:
            sums += tl.load(addends + arcs, mask=present, other=0.0)
    return tl.sum(sums, 1)
