"""Walks from the end of each utterance back to its start, guided by the forward tables."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from asrstruct.kernels.structures import Chain, Tables


@torch.no_grad()
def walk_back(
    chain: Chain, tables: Tables, count: int, choose: Callable[[Tensor], Tensor]
) -> Tensor:
    """``count`` paths for each utterance, all advancing by a segment or a gap frame at each step.

    ``choose`` is given the weights (walks, arcs) of the arcs into a point, and picks one for each
    walk. The result (batch, count, frames, 2) holds (unit, end) at the start of each segment, and
    -1 elsewhere. An utterance whose total is not finite has no segments.

    The steps are many and small, and each must know whether any walk goes on. So they run on the
    CPU, to which the inputs move once.
    """
    home = chain.scores.device
    chain, tables = Chain(*(x.cpu() for x in chain)), Tables(*(x.cpu() for x in tables))
    batch, frames, durations, boundary = chain.scores.shape
    device = chain.scores.device
    marks = torch.full((batch * count, frames, 2), -1, device=device)
    extents = torch.arange(durations, device=device)

    def previous(utterance: Tensor, time: Tensor, unit: Tensor) -> Tensor:
        return choose(tables.context[utterance, time] + chain.transitions[utterance, :, unit])

    walk = torch.arange(batch * count, device=device)
    time = chain.lengths[walk // count]
    found = tables.entry[walk // count, time, boundary].isfinite()
    walk, time = walk[found], time[found]
    unit = previous(walk // count, time, torch.full_like(time, boundary))
    while len(going := (unit != boundary).nonzero()[:, 0]):
        walk, time, unit = walk[going], time[going], unit[going]
        utterance, starts = walk // count, time[:, None] - 1 - extents
        owners, clipped, units = utterance[:, None], starts.clamp(min=0), unit[:, None]
        arcs = tables.entry[owners, clipped, units] + chain.scores[owners, clipped, extents, units]
        gap = tables.context[utterance, time - 1, unit] + chain.gaps[utterance, time - 1]
        extent = choose(torch.cat([arcs.masked_fill(starts < 0, -torch.inf), gap[:, None]], 1))
        skipped = extent == durations
        start = time - 1 - extent.masked_fill(skipped, 0)
        marks[walk, start] = torch.stack([unit, time], 1).masked_fill(skipped[:, None], -1)
        time, unit = start, torch.where(skipped, unit, previous(utterance, start, unit))
    return marks.view(batch, count, frames, 2).to(home)
