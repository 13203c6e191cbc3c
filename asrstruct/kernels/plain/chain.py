"""The semi-Markov recursions over all segmentations."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain.chain_walks import walk_back
from asrstruct.kernels.structures import Chain, Tables
from asrstruct.semiring import EntropySemiring, LogSemiring, Semiring, TropicalSemiring

Weights = tuple[Tensor, Tensor, Tensor]
"""A number for each of a chain's scores, gaps and transitions."""


def _scalars(maximum: bool) -> Semiring:
    return TropicalSemiring() if maximum else LogSemiring()


def _beyond_lengths(chain: Chain) -> Tensor:
    """Which segments (batch, start, extent, 1) run past the end of their utterance."""
    _, frames, durations, _ = chain.scores.shape
    times = torch.arange(frames, device=chain.scores.device)
    last = times[:, None] + torch.arange(durations, device=times.device)
    return (last >= chain.lengths[:, None, None])[..., None]


def _within_lengths(chain: Chain) -> tuple[Tensor, Tensor]:
    """Scores and gaps, with -inf for whatever runs past the end of its utterance."""
    beyond = _beyond_lengths(chain)
    return (
        chain.scores.masked_fill(beyond, -torch.inf),
        chain.gaps.masked_fill(beyond[:, :, 0, 0], -torch.inf),
    )


def _boundary(chain: Chain, dtype: torch.dtype) -> Tensor:
    row = torch.full_like(chain.transitions[:, 0], -torch.inf, dtype=dtype)
    row[:, -1] = 0.0
    return row


def _by_last_frame(values: Tensor) -> tuple[Tensor, ...]:
    """From (batch, start, extent, ...), the (batch, extent, ...) that end with each frame."""
    extents = torch.arange(values.shape[2], device=values.device)
    starts = torch.arange(values.shape[1], device=values.device)[:, None] - extents
    return values[:, starts.clamp(min=0), extents].unbind(1)


def _require_room(chain: Chain, element_bytes: int, factors: Tensor | None) -> None:
    batch, frames, durations, units = chain.scores.shape
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in chain)
    step = batch * (units + 1) * (min(durations, frames) + units + 1)
    elements = step * (2 + frames * recorded) + 4 * batch * (frames + 1) * (units + 1)
    elements += 0 if factors is None else 2 * chain.scores.numel()
    require_memory(
        elements * element_bytes + 2 * chain.scores.numel() * chain.scores.element_size(),
        chain.scores.device,
        f"a sum over the segmentations of scores {tuple(chain.scores.shape)}",
        "use a smaller batch, max_duration or semiring, or torch.no_grad()",
    )


def _forward(
    chain: Chain, semiring: Semiring, dtype: torch.dtype, factors: Tensor | None = None
) -> Tables:
    """The sums over all prefixes, with the axes of the semiring's elements last."""
    _require_room(chain, math.prod(semiring.shape) * dtype.itemsize, factors)
    scores, gaps = _within_lengths(chain)
    rows, skips = _by_last_frame(scores), semiring.lift(gaps.to(dtype)).unbind(1)
    if factors is not None:
        beyond = _beyond_lengths(chain)[(..., *[None] * len(semiring.shape))]
        factor_rows = _by_last_frame(torch.where(beyond, semiring.one(scores), factors))
    transitions = semiring.lift(chain.transitions.to(dtype))

    def cross(context: Tensor) -> Tensor:
        return semiring.sum(semiring.times(context[:, :, None], transitions), 1)

    context = [semiring.lift(_boundary(chain, dtype))]
    entry = [cross(context[0])]
    nothing = semiring.lift(torch.full_like(chain.transitions[:, 0, :1], -torch.inf, dtype=dtype))
    window = entry[0][:, None, :-1]
    for time, row in enumerate(rows):
        segments = semiring.lift(row[:, : time + 1].to(dtype))
        if factors is not None:
            segments = semiring.times(segments, factor_rows[time][:, : time + 1])
        ended = torch.cat([semiring.sum(semiring.times(window, segments), 1), nothing], 1)
        context.append(semiring.plus(ended, semiring.times(context[-1], skips[time][:, None])))
        entry.append(cross(context[-1]))
        window = torch.cat([entry[-1][:, None, :-1], window[:, : row.shape[1] - 1]], 1)
    return Tables(torch.stack(context, 1), torch.stack(entry, 1))


def forward_tables(chain: Chain, maximum: bool) -> Tables:
    """The weights of all prefixes: their maximum, or their log-sum."""
    return _forward(chain, _scalars(maximum), torch.float64)


def backward_tables(chain: Chain, maximum: bool) -> Tables:
    """The weights of all suffixes: their maximum, or their log-sum."""
    semiring = _scalars(maximum)
    scores, gaps = _within_lengths(chain)
    _, frames, durations, _ = scores.shape
    rows = scores.unbind(1)
    boundary = _boundary(chain, torch.float64)
    nothing = torch.full_like(boundary, -torch.inf)
    context: list[Tensor] = []
    entry: list[Tensor] = []
    for time in range(frames, -1, -1):
        through, gap = torch.where((chain.lengths == time)[:, None], boundary, nothing), nothing
        if time < frames:
            after = torch.stack(context[:durations], 1)[..., :-1]
            started = semiring.sum(rows[time][:, : after.shape[1]] + after, 1)
            through = torch.cat([started, through[:, -1:]], 1)
            gap = context[0] + gaps[:, time, None]
        onward = torch.cat([chain.transitions + through[:, None], gap[..., None]], 2)
        entry.insert(0, through)
        context.insert(0, semiring.sum(onward, 2))
    return Tables(torch.stack(context, 1), torch.stack(entry, 1))


def totals(chain: Chain, forward: Tables) -> Tensor:
    """Read each utterance's total (batch, ...) from its forward tables."""
    utterances = torch.arange(len(chain.lengths), device=chain.lengths.device)
    return forward.entry[utterances, chain.lengths, -1]


def semiring_total(chain: Chain, semiring: Semiring, factors: Tensor | None = None) -> Tensor:
    """The sum over paths of the product along each, (batch, *shape), in the scores' dtype.

    ``factors`` (batch, start, extent, unit, *shape) multiply the lifted scores from the right.
    """
    return totals(chain, _forward(chain, semiring, chain.scores.dtype, factors))


def _attached(values: Tensor, chain: Chain) -> Tensor:
    """``values``, with a gradient for the scores and gaps even when there are no frames."""
    return values + chain.scores[:, :0].sum() + chain.gaps[:, :0].sum()


def log_partition(chain: Chain) -> Tensor:
    """The log-sum over all paths, as float64 (batch,)."""
    return _attached(totals(chain, forward_tables(chain, False)), chain)


def entropy(chain: Chain) -> Tensor:
    """The entropy of the paths, as float64 (batch,); zero with no path."""
    return _attached(totals(chain, _forward(chain, EntropySemiring(), torch.float64))[:, 1], chain)


def counts(chain: Chain) -> Weights:
    """How often a path is expected to use each score, gap and transition; zero with no path."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in chain)
    with torch.inference_mode(False), torch.enable_grad():
        weights = [
            (tensor if recorded else tensor.detach()).clone().requires_grad_()
            for tensor in chain[:3]
        ]
        total = log_partition(Chain._make([*weights, chain.lengths.clone()])).sum()
        segments, gaps, pairs = torch.autograd.grad(total, weights, create_graph=recorded)
    if recorded and not segments.numel():
        segments = segments + total
    return segments, gaps, pairs


def marginals(chain: Chain) -> tuple[Tensor, Tensor]:
    """The posteriors of segments and of gap frames; zero for an utterance with no path."""
    return counts(chain)[:2]


def expectation(chain: Chain, costs: Weights) -> Tensor:
    """The mean of a path's summed ``costs``, as float64 (batch,).

    The costs of whatever no path uses are ignored.
    """
    terms = [
        (count.double() * cost.masked_fill(count == 0, 0.0)).flatten(1).sum(1)
        for count, cost in zip(counts(chain), costs, strict=True)
    ]
    return terms[0] + terms[1] + terms[2]


def backtrace(chain: Chain, tables: Tables) -> Tensor:
    """One best path for each utterance, from the forward tables of maxima.

    The result (batch, frames, 2) holds (unit, end) at the start of each segment, and -1 elsewhere.
    An utterance whose total is not finite has no segments.
    """
    return walk_back(chain, tables, 1, lambda weights: weights.argmax(-1))[:, 0]
