"""Sweeps over acyclic graphs: one program takes each utterance's nodes, a level at a time.

Program ``p`` has the nodes ``order[edges[p]:edges[p + 1]]``. The level of the node at place ``i``
in ``order`` ends at place ``level_ends[i]``. The arcs are listed as in ``arc_lists``. They lead
only to the program's own earlier levels and to nodes that no program writes, so a barrier after
each level is all the order that is needed.
"""

from __future__ import annotations

import triton.language as tl

from asrstruct.kernels.cuda.arc_lists import log_sums, weighted_sums
from asrstruct.kernels.cuda.launching import kernel

ROOT_BLOCK = tl.constexpr(128)
NODES = tl.constexpr(64)
TERMS = tl.constexpr(8)


@kernel
def find_roots(parents: tl.tensor, roots: tl.tensor, size: tl.int64) -> None:
    """Follow ``parents`` from each node to one that is its own. No parent is above its node."""
    node = tl.program_id(0).to(tl.int64) * ROOT_BLOCK + tl.arange(0, ROOT_BLOCK)
    real = node < size
    root = node
    above = tl.load(parents + node, mask=real, other=0)
    while tl.max((real & (above < root)).to(tl.int32)) > 0:
        root = above
        above = tl.load(parents + root, mask=real, other=0)
    tl.store(roots + node, root, mask=real)


@kernel
def sum_prefixes(
    order: tl.tensor,
    edges: tl.tensor,
    level_ends: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    values: tl.tensor,
    peaks: tl.tensor,
    excesses: tl.tensor,
    MAXIMUM: tl.constexpr,
) -> None:
    """Fill ``values`` with the log-sums or maxima of paths, and keep their two parts."""
    place = tl.load(edges + tl.program_id(0))
    last = tl.load(edges + tl.program_id(0) + 1)
    while place < last:
        stop = tl.load(level_ends + place)
        for first in range(place, stop, NODES):
            places = first + tl.arange(0, NODES)
            real = places < stop
            nodes = tl.load(order + places, mask=real, other=0)
            peak, excess = log_sums(
                values, bounds, ends, weights, nodes, real, TERMS, tl.float64, MAXIMUM
            )
            tl.store(values + nodes, peak + excess, mask=real)
            tl.store(peaks + nodes, peak, mask=real)
            tl.store(excesses + nodes, excess, mask=real)
        tl.debug_barrier()
        place = stop


@kernel
def propagate(
    order: tl.tensor,
    edges: tl.tensor,
    level_ends: tl.tensor,
    bounds: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    addends: tl.tensor,
    given: tl.tensor,
    values: tl.tensor,
) -> None:
    """``values[n]`` becomes ``given[n]`` plus ``weight * values[end] + addend`` for each arc.

    The two arrays are apart because several threads may hold one node: were it updated in place,
    one of them could load what another had already stored.
    """
    place = tl.load(edges + tl.program_id(0))
    last = tl.load(edges + tl.program_id(0) + 1)
    while place < last:
        stop = tl.load(level_ends + place)
        for first in range(place, stop, NODES):
            places = first + tl.arange(0, NODES)
            real = places < stop
            nodes = tl.load(order + places, mask=real, other=0)
            sums = weighted_sums(values, bounds, ends, weights, addends, nodes, real, TERMS, True)
            tl.store(values + nodes, tl.load(given + nodes, mask=real, other=0.0) + sums, mask=real)
        tl.debug_barrier()
        place = stop
