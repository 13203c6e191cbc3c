"""The log-likelihood of every segment under every unit."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Topology
from asrstruct.segmental.arguments import (
    checked_emissions,
    checked_lengths,
    index_device,
    semiring_or_log,
)
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.semiring import LogSemiring, Semiring
from asrstruct.semiring.base import checked_count


def has_kernel(emissions: Tensor, semiring: Semiring) -> bool:
    """Whether the forward recursion has a faster body than the plain one for this request."""
    if type(semiring) is not LogSemiring:
        return False
    return body("segments", emissions).all_scores is not plain.all_scores


def padded_arcs(hmms: Topology) -> int:
    """The terms in one step of the plain body, which gives every state as many arcs as any has."""
    return len(hmms.pdfs) * int(hmms.targets.bincount(minlength=1).max().clamp(min=1))


def plain_bytes(
    emissions: Tensor, hmms: Topology, starts: int, steps: int, semiring: Semiring
) -> int:
    """A low estimate of the plain body's peak memory: its results, and what autograd keeps."""
    kept = steps if torch.is_grad_enabled() and emissions.requires_grad else 2
    entries = starts * (2 * steps * (len(hmms.offsets) - 1) + kept * padded_arcs(hmms))
    return entries * math.prod(semiring.shape) * emissions.element_size()


@eager
def segment_scores(
    emissions: Tensor,
    hmms: HmmSet,
    lengths: Tensor | Sequence[int] | None = None,
    max_duration: int = 100,
    *,
    semiring: Semiring | None = None,
) -> Tensor:
    """Log-likelihoods of all segments of up to ``max_duration`` frames, differentiably.

    Args:
        emissions: log-likelihoods, (batch, frames, pdfs). Frames beyond ``lengths`` are ignored.
        hmms: one HMM for each unit.
        lengths: (batch,) frame counts, in any order; by default all frames.
        max_duration: the length of the result's third axis.
        semiring: what to total the paths in; by default the log semiring. Any other runs the plain
            torch body, and appends its element axes to the result.

    Returns:
        (batch, frames, max_duration, units). Entry ``[b, t, d, v]`` sums over the state paths of
        unit ``v`` through frames ``t .. t + d`` inclusive, and is -inf where no path fits.

    The time is O(batch * frames * max_duration * arcs). In the log semiring the backward pass
    recomputes, so nothing larger than the result is held. Half precision is widened to
    float32. A request that cannot fit raises ``MemoryError``.
    """
    emissions = checked_emissions(emissions, hmms)
    lengths = checked_lengths(lengths, emissions)
    max_duration = checked_count("max_duration", max_duration)
    semiring = semiring_or_log(semiring)
    topology = hmms.topology(index_device(emissions))
    batch, frames = emissions.shape[:2]
    shape = (batch, frames, max_duration, hmms.num_units, *semiring.shape)
    size, fast = math.prod(shape) * emissions.element_size(), has_kernel(emissions, semiring)
    if not fast:
        steps = min(max_duration, frames)
        size = max(size, plain_bytes(emissions, topology, batch * frames, steps, semiring))
    require_memory(
        size,
        emissions.device,
        f"segment_scores of shape {shape}",
        "lower max_duration, or pass fewer or shorter utterances",
    )
    if fast:
        return body("segments", emissions).all_scores(emissions, topology, lengths, max_duration)
    return plain.all_scores(emissions, topology, lengths, max_duration, semiring)
