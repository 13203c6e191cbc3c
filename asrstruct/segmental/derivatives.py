"""The derivative of every segment's log-likelihood in one direction."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.segmental.arguments import checked_emissions, checked_floats, checked_lengths
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.semiring.base import checked_count


@eager
def segment_derivatives(
    emissions: Tensor,
    tangents: Tensor,
    hmms: HmmSet,
    lengths: Tensor | Sequence[int] | None = None,
    max_duration: int = 100,
    *,
    per_state: bool = False,
) -> Tensor:
    """The derivative of ``segment_scores`` as the emissions move along ``tangents``.

    If ``tangents`` is alpha . d emissions / d parameters, as ``torch.func.jvp`` gives it, this is
    alpha . d log-likelihood / d parameters: a linear model on the derivative score-space.

    Args:
        tangents: shaped like ``emissions`` or, with ``per_state``, (batch, frames, states) over
            the states of all units in order, so that states which share a pdf can move apart.

    Returns:
        (batch, frames, max_duration, units), and zero where no path fits. It is differentiable in
        ``tangents``; the emissions count as constants. It costs about as much as the scores.
    """
    emissions = checked_emissions(emissions, hmms).detach()
    tangents = checked_floats("tangents", tangents, ("batch", "frames", "pdfs or states"))
    lengths = checked_lengths(lengths, emissions)
    max_duration = checked_count("max_duration", max_duration)
    topology = hmms.topology(emissions.device)
    states = len(topology.pdfs)
    shape = (*emissions.shape[:2], states if per_state else emissions.shape[2])
    if tangents.shape != shape or tangents.device != emissions.device:
        raise ValueError(
            f"tangents must have shape {shape} on {emissions.device}, "
            f"not {tuple(tangents.shape)} on {tangents.device}"
        )
    require_memory(
        shape[0] * shape[1] * max_duration * hmms.num_units * emissions.element_size(),
        emissions.device,
        "segment_derivatives",
        "lower max_duration, or pass fewer or shorter utterances",
    )
    columns = torch.arange(states, device=emissions.device) if per_state else topology.pdfs
    return body("segments", emissions).state_sums(
        tangents.to(emissions.dtype), columns, emissions, topology, lengths, max_duration
    )
