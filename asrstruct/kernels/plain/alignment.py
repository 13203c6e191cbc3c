"""Forward-backward over whole utterances, with the counts as gradients of the likelihood."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.plain.logspace import group_terms, log_sum
from asrstruct.kernels.plain.segments import transition_step
from asrstruct.kernels.structures import Alignment, Topology


@torch.enable_grad()
def align(emissions: Tensor, hmms: Topology, lengths: Tensor) -> Alignment:
    """Align utterance ``b`` of ``emissions`` (batch, frames, pdfs) to unit ``b`` of ``hmms``."""
    owners = torch.repeat_interleave(hmms.offsets.diff())
    states, padding = group_terms(owners, len(lengths))
    times = torch.arange(emissions.shape[1], device=emissions.device)[:, None]
    emitted = emissions.detach()[owners, :, hmms.pdfs].T.double()
    emitted = emitted.masked_fill(times >= lengths[owners], -torch.inf).requires_grad_()
    weights = hmms.weights.detach().double().requires_grad_()
    step = transition_step(hmms._replace(weights=weights), torch.float64)

    arriving, forward = hmms.initial.double(), []
    for frame in emitted:
        forward.append(arriving + frame)
        arriving = step(forward[-1])
    last = torch.stack(forward).masked_fill(times != lengths[owners] - 1, -torch.inf).max(0).values
    totals = log_sum((last + hmms.final)[states].masked_fill(padding, -torch.inf), 1)
    occupancies, arc_counts = torch.autograd.grad(
        totals.sum(), (emitted, weights), materialize_grads=True
    )
    occupancies = occupancies[:, states].masked_fill(padding, 0.0).transpose(0, 1)
    return Alignment(totals.detach(), occupancies.to(emissions.dtype), arc_counts)
