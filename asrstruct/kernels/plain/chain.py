"""The semi-Markov recursions over all segmentations."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.plain.logspace import combine
from asrstruct.kernels.structures import Chain, Tables


def _within_lengths(chain: Chain) -> tuple[Tensor, Tensor]:
    """Scores and gaps, with -inf for whatever runs past the end of its utterance."""
    _, frames, durations, _ = chain.scores.shape
    times = torch.arange(frames, device=chain.scores.device)
    last = times[:, None] + torch.arange(durations, device=times.device)
    beyond = last >= chain.lengths[:, None, None]
    return (
        chain.scores.masked_fill(beyond[..., None], -torch.inf),
        chain.gaps.masked_fill(times >= chain.lengths[:, None], -torch.inf),
    )


def _boundary(chain: Chain) -> Tensor:
    row = torch.full_like(chain.transitions[:, 0], -torch.inf, dtype=torch.float64)
    row[:, -1] = 0.0
    return row


def _merge(segments: Tensor, gap: Tensor, maximum: bool) -> Tensor:
    """Combine the ways through a segment (batch, extents, units) with the way through a gap."""
    terms = torch.cat([pad(segments, (0, 1), value=-torch.inf), gap[:, None]], 1)
    return combine(terms, 1, maximum)


def forward_tables(chain: Chain, maximum: bool) -> Tables:
    """The weights of all prefixes: their maximum, or their log-sum."""
    scores, gaps = _within_lengths(chain)
    _, frames, durations, _ = scores.shape
    rows = scores.unbind(1)
    context, entry = [_boundary(chain)], []
    open_segments: list[tuple[Tensor, ...]] = []
    for time in range(frames + 1):
        entry.append(combine(context[-1][:, :, None] + chain.transitions, 1, maximum))
        if time == frames:
            break
        started = (entry[-1][:, None, :-1] + rows[time]).unbind(1)
        open_segments = [started, *open_segments[: durations - 1]]
        ending = torch.stack([row[extent] for extent, row in enumerate(open_segments)], 1)
        context.append(_merge(ending, context[-1] + gaps[:, time, None], maximum))
    return Tables(torch.stack(context, 1), torch.stack(entry, 1))


def backward_tables(chain: Chain, maximum: bool) -> Tables:
    """The weights of all suffixes: their maximum, or their log-sum."""
    scores, gaps = _within_lengths(chain)
    _, frames, durations, _ = scores.shape
    rows = scores.unbind(1)
    boundary = _boundary(chain)
    nothing = torch.full_like(boundary, -torch.inf)
    context: list[Tensor] = []
    entry: list[Tensor] = []
    for time in range(frames, -1, -1):
        ended = torch.where((chain.lengths == time)[:, None], boundary, nothing)
        if time == frames:
            through, gap = ended, nothing
        else:
            after = torch.stack(context[:durations], 1)[..., :-1]
            through = _merge(rows[time][:, : after.shape[1]] + after, ended, maximum)
            gap = context[0] + gaps[:, time, None]
        onward = torch.cat([chain.transitions + through[:, None], gap[..., None]], 2)
        entry.insert(0, through)
        context.insert(0, combine(onward, 2, maximum))
    return Tables(torch.stack(context, 1), torch.stack(entry, 1))


def totals(chain: Chain, forward: Tables) -> Tensor:
    """Read each utterance's total (batch,) from its forward tables."""
    utterances = torch.arange(len(chain.lengths), device=chain.lengths.device)
    return forward.entry[utterances, chain.lengths, -1]


def log_partition(chain: Chain) -> Tensor:
    """The log-sum over all paths, as float64 (batch,)."""
    return totals(chain, forward_tables(chain, False))


def segment_sums(before: Tensor, weights: Tensor, after: Tensor, fill: float) -> Tensor:
    """``before[start] + weights[start, extent] + after[end]``, for all segments.

    The tables are (..., frames + 1, units + 1); ``fill`` extends ``after`` past its last row.
    """
    frames, durations = weights.shape[-3:-1]
    ends = pad(after[..., 1:, :-1], (0, 0, 0, durations), value=fill).unfold(-2, durations, 1)
    return before[..., :frames, None, :-1] + weights + ends[..., :frames, :, :].transpose(-1, -2)


def marginals(chain: Chain) -> tuple[Tensor, Tensor]:
    """The posteriors of segments and of gap frames; zero for an utterance with no path."""
    scores, gaps = _within_lengths(chain)
    forward, backward = forward_tables(chain, False), backward_tables(chain, False)
    total = totals(chain, forward)
    total = total.masked_fill(total == -torch.inf, 0.0)[:, None, None]
    segments = segment_sums(forward.entry - total, scores, backward.context, -torch.inf)
    skipped = forward.context[:, :-1] + gaps[..., None] + backward.context[:, 1:] - total
    return segments.exp().to(scores.dtype), skipped.exp().sum(2).to(gaps.dtype)
