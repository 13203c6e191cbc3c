"""Forward-backward over a shared graph of units: runs the sweeps, and multiplies their tables."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.cuda.arc_lists import both_ways
from asrstruct.kernels.cuda.launching import launch, one_block
from asrstruct.kernels.cuda.unit_graph_sweeps import sweep_units
from asrstruct.kernels.structures import UnitGraph

__all__ = ["occupancies"]


@torch.no_grad()
def occupancies(emissions: Tensor, graph: UnitGraph, lengths: Tensor) -> tuple[Tensor, Tensor]:
    (frames, batch, num_pdfs), size = emissions.shape, len(graph.initial)
    initial, weights = graph.initial.to(emissions.dtype), graph.weights.to(emissions.dtype)
    bounds, *arcs = both_ways(graph.sources, graph.targets, weights, size)
    order = bounds.diff().view(2, size).argsort(dim=1, stable=True)
    pdfs = torch.stack([graph.first_pdfs, graph.later_pdfs]).long()
    vectors = emissions.new_ones(batch, 2, 2, size)
    vectors[:, 0, 0] = initial
    prefixes, suffixes = (emissions.new_zeros(frames, batch, rows, size) for rows in (2, 1))
    totals = emissions.new_zeros(batch, dtype=torch.float64)
    launch(
        sweep_units, 2 * batch, emissions.exp().contiguous(), lengths.long().clamp(max=frames),
        *pdfs, (graph.leak * initial).contiguous(), order, bounds, *arcs,
        vectors, prefixes, suffixes, totals, batch, num_pdfs, size, **one_block(16),
    )  # fmt: skip
    counts = emissions.new_zeros(emissions.shape)
    counts.index_add_(2, pdfs.flatten(), prefixes.mul_(suffixes).flatten(2))
    sums = counts.sum(2, keepdim=True)
    return totals, counts.div_(sums.masked_fill_(sums == 0.0, 1.0))
