"""Forward-backward over whole utterances: lists the arcs both ways, and runs three kernels."""

from __future__ import annotations

import torch
import triton
from torch import Tensor

from asrstruct.kernels.cuda.alignment_sweeps import (
    COLUMNS,
    TIMES,
    arc_counts,
    state_counts,
    sweep_states,
)
from asrstruct.kernels.cuda.arc_lists import both_ways
from asrstruct.kernels.cuda.launching import launch, one_block
from asrstruct.kernels.structures import Alignment, Topology

__all__ = ["align"]


@torch.no_grad()
def align(emissions: Tensor, hmms: Topology, lengths: Tensor) -> Alignment:
    (batch, frames, num_pdfs), size = emissions.shape, len(hmms.pdfs)
    width = int(hmms.offsets.diff().max()) if batch else 0
    lengths, offsets, pdfs, sources, targets = (
        index.long().contiguous()
        for index in (lengths, hmms.offsets, hmms.pdfs, hmms.sources, hmms.targets)
    )
    weights = hmms.weights.double().contiguous()
    tables, totals = weights.new_empty(2, frames, size), weights.new_full((batch,), -torch.inf)
    shared = (emissions.contiguous(), lengths, offsets, pdfs, tables, totals)
    entries = torch.cat([hmms.initial, hmms.final]).double()
    launch(
        sweep_states, 2 * batch, *shared, frames, num_pdfs, size,
        entries, *both_ways(sources, targets, weights, size), **one_block(8),
    )  # fmt: skip

    occupancies, counts = emissions.new_empty(batch, frames, width), torch.empty_like(weights)
    programs = batch * triton.cdiv(frames, TIMES.value)
    launch(state_counts, programs, *shared, frames, num_pdfs, size, occupancies, width)
    owners = torch.searchsorted(offsets, targets, right=True) - 1
    launch(
        arc_counts, triton.cdiv(len(counts), COLUMNS.value),
        tables, lengths[owners], totals[owners], sources, targets, weights, counts,
        frames, size, len(counts), DOUBLE=emissions.dtype == torch.float64,
    )  # fmt: skip
    return Alignment(totals, occupancies, counts)
