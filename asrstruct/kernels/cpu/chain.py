"""The semi-Markov recursions: runs the sweeps and turns their tables into gradients."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from asrstruct.kernels.cpu.chain_sweeps import LOG, MAXIMUM, MEANS, sweep
from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.cpu.lanes import WIDTH
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.plain import chain as plain
from asrstruct.kernels.structures import Chain, Tables

_Costs = tuple[Tensor, Tensor]
_PAIR_CHUNK = 1 << 20


def _sweep(
    chain: Chain, mode: int, backward: bool, costs: _Costs | None = None
) -> tuple[Tables, Tables]:
    """A sweep's tables, and their expected costs in ``MEANS`` mode."""
    batch, frames, durations, units = chain.scores.shape
    width = (units // WIDTH + 1) * WIDTH

    def flat(tensor: Tensor) -> Any:
        return tensor.detach().to(chain.scores.dtype).contiguous().view(-1).numpy()

    transitions = chain.transitions.mT if backward else chain.transitions
    lengths = chain.lengths.contiguous().numpy()
    arrays = (flat(chain.scores), flat(chain.gaps), flat(transitions), lengths)
    added = arrays[:2] if costs is None else (flat(costs[0]), flat(costs[1]))
    sums = torch.full((2, batch, frames + 1, width), -torch.inf, dtype=torch.float64)
    means = torch.zeros_like(sums) if mode == MEANS else sums
    tables = tuple(table.view(-1).numpy() for table in (*sums, *means))
    shape = (frames, durations, units, width)
    run_split(
        lambda first, last: sweep(mode, backward, shape, arrays, added, tables, first, last),
        lengths + 1,
    )
    return Tables(*sums[..., : units + 1]), Tables(*means[..., : units + 1])


def forward_tables(chain: Chain, maximum: bool) -> Tables:
    return _sweep(chain, MAXIMUM if maximum else LOG, False)[0]


def backward_tables(chain: Chain, maximum: bool) -> Tables:
    return _sweep(chain, MAXIMUM if maximum else LOG, True)[0]


def _posteriors(
    chain: Chain, with_pairs: bool, costs: _Costs | None = None, forward: Tables | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Expected counts of segments, gaps and pairs; with ``costs``, their covariances with those."""
    mode = LOG if costs is None else MEANS
    before, before_means = (forward, forward) if forward else _sweep(chain, mode, False, costs)
    after, after_means = _sweep(chain, mode, True, costs)
    segments, gaps, pairs = (tensor.new_zeros(tensor.shape) for tensor in chain[:3])
    times = torch.arange(chain.scores.shape[1])
    last_frames = times[:, None] + torch.arange(chain.scores.shape[2])
    for index, length in enumerate(chain.lengths.tolist()):
        total = before.entry[index, length, -1]
        if total == -torch.inf:
            continue
        rows = (index, slice(length + 1))
        frames = (index, slice(length))
        context, entry = before.context[rows] - total, before.entry[rows] - total
        used = plain.segment_sums(entry, chain.scores[frames], after.context[rows], -torch.inf)
        used.exp_()
        skipped = (context[:-1] + chain.gaps[frames][:, None] + after.context[rows][1:]).exp_()
        if costs is not None:
            expected = before_means.entry[index, length, -1]
            so_far, to_come = before_means.context[rows] - expected, after_means.context[rows]
            used *= plain.segment_sums(
                before_means.entry[rows] - expected, costs[0][frames], to_come, 0.0
            )
            skipped *= so_far[:-1] + costs[1][frames][:, None] + to_come[1:]
        used[last_frames[:length] >= length] = 0.0
        segments[frames], gaps[frames] = used, skipped.sum(1)
        if with_pairs:
            for some in torch.arange(length + 1).split(_PAIR_CHUNK // pairs[0].numel() + 1):
                onward = chain.transitions[index] + after.entry[index, some, None]
                taken = (context[some, :, None] + onward).exp_()
                if costs is not None:
                    taken *= so_far[some, :, None] + after_means.entry[index, some, None]
                pairs[index] += taken.sum(0)
    return segments, gaps, pairs


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        chain = Chain(*tensors)
        ctx.save_for_backward(*chain)
        ctx.tables = forward_tables(chain, False)
        return plain.totals(chain, ctx.tables)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        chain = Chain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            return tuple(differentiable_gradients(plain.log_partition(chain), chain, seed))
        counts = _posteriors(chain, ctx.needs_input_grad[2], forward=ctx.tables)
        return (*(count.mul_(seed.view(-1, *[1] * (count.ndim - 1))) for count in counts), None)


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*tensors)
        return _posteriors(Chain(*tensors), False)[:2]

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        chain = Chain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            return tuple(differentiable_gradients(plain.marginals(chain), chain, seeds))
        return (*_posteriors(chain, ctx.needs_input_grad[2], (seeds[0], seeds[1])), None)


def log_partition(chain: Chain) -> Tensor:
    return _LogPartition.apply(*chain)


def marginals(chain: Chain) -> tuple[Tensor, Tensor]:
    return _Marginals.apply(*chain)
