"""Forward-backward over one graph of units, which all the chunks of a batch share."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.structures import UnitGraph


@torch.enable_grad()
def occupancies(emissions: Tensor, graph: UnitGraph, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Each chunk's log-total (batch,) over all paths, and its gradient for ``emissions``.

    Those are (frames, batch, pdfs), and each frame's are at most 0. The sums are of probabilities,
    which are scaled to a total of one after each frame.
    """
    scores = emissions.detach().requires_grad_()
    initial, weights = graph.initial.to(scores)[:, None], graph.weights.to(scores)
    ends, size = torch.stack([graph.targets, graph.sources]), (len(initial),) * 2
    steps = torch.sparse_coo_tensor(ends, weights, size, check_invariants=False).coalesce()
    forward, totals = initial.expand(-1, len(lengths)), scores.new_zeros(len(lengths)).double()
    for time, frame in enumerate(scores.exp().mT):
        forward = forward + graph.leak * initial
        entered = torch.sparse.mm(steps, forward) * frame.index_select(0, graph.first_pdfs)
        forward = entered + forward * frame.index_select(0, graph.later_pdfs)
        sums = forward.sum(0)
        forward, totals = forward / sums, totals + sums.log() * (time < lengths)
    return totals.detach(), torch.autograd.grad(totals.sum(), scores)[0]
