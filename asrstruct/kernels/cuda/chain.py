"""The semi-Markov recursions: runs the sweeps, and gives them first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from asrstruct.kernels.cuda.chain_flows import PAIR_BLOCK, flow_back, pair_counts
from asrstruct.kernels.cuda.chain_sweeps import LOG, MAXIMUM, MEANS, sweep
from asrstruct.kernels.cuda.chain_trace import trace
from asrstruct.kernels.cuda.higher_order import recorded_gradients
from asrstruct.kernels.cuda.launching import launch, one_block
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import chain as plain
from asrstruct.kernels.plain.chain import Weights
from asrstruct.kernels.structures import Chain, Tables

__all__ = [
    "backtrace",
    "backward_tables",
    "counts",
    "entropy",
    "expectation",
    "forward_tables",
    "log_partition",
    "marginals",
]

_ENOUGH_PROGRAMS = 1024  # several for each multiprocessor of the largest GPUs


def _packed(chain: Chain, costs: Sequence[Tensor] = ()) -> list[Tensor]:
    """The weights, the lengths and the costs (or the weights again), as the kernels read them."""
    floats = [
        tensor.detach().to(chain.scores.dtype).contiguous() for tensor in (*chain[:3], *costs)
    ]
    return [*floats[:3], chain.lengths.long().contiguous(), *floats[-3:]]


def _sweep(packed: Sequence[Tensor], mode: Any, backward: bool = False) -> Tensor:
    """The nodes, (planes, context or entry, batch, frames + 1, units + 1)."""
    batch, frames, durations, units = packed[0].shape
    shape = (mode.value, 2, batch, frames + 1, units + 1)
    nodes = packed[0].new_full(shape, -torch.inf, dtype=torch.float64)
    near, far = nodes[0, int(backward)], nodes[0, int(not backward)]
    launch(
        sweep, batch, *packed, near, far, nodes[0].numel(),
        int(backward), frames, durations, units, MODE=mode.value, **one_block(8),
    )  # fmt: skip
    return nodes


def _flow(packed: Sequence[Tensor], nodes: Tensor, seeds: Tensor | None = None) -> Weights:
    """The gradient of the totals from ``LOG`` nodes, and of the mean costs from ``MEANS`` nodes."""
    scores, _, transitions, lengths, _, _, transition_costs = packed
    batch, frames, durations, units = scores.shape
    costed, plane = len(nodes) == MEANS.value, nodes[0].numel()
    seeds = nodes.new_ones(batch) if seeds is None else seeds.double().contiguous()
    rates, gaps = nodes.new_empty(1 + costed, plane), nodes.new_zeros(batch, frames, units + 1)
    segments = scores.new_zeros(scores.shape)
    launch(
        flow_back, batch, *packed, nodes, rates, seeds, segments, gaps,
        plane, frames, durations, units, COSTED=costed, **one_block(8),
    )  # fmt: skip
    blocks = triton.cdiv((units + 1) ** 2, PAIR_BLOCK.value)
    parts = max(min(_ENOUGH_PROGRAMS // max(batch * blocks, 1), frames // 2), 1)
    pairs = transitions.new_empty(batch, parts, units + 1, units + 1)
    launch(
        pair_counts, batch * parts * blocks, transitions, lengths, transition_costs, nodes, rates,
        pairs, plane, frames, units + 1, blocks, parts, COSTED=costed,
    )  # fmt: skip
    return segments, gaps.sum(2).to(scores.dtype), pairs.sum(1)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        chain = Chain(*tensors)
        nodes = _sweep(_packed(chain), LOG)
        ctx.save_for_backward(nodes, *chain)
        return plain.totals(chain, Tables(*nodes[0]))

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        nodes, *tensors = ctx.saved_tensors
        chain = Chain(*tensors)
        if not torch.is_grad_enabled():
            return *_flow(_packed(chain), nodes, seed), None
        seed = seed.masked_fill(plain.totals(chain, Tables(*nodes[0])) == -torch.inf, 0.0)
        return *(each * seed.view(-1, *[1] * (each.ndim - 1)) for each in counts(chain)), None


class _Counts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*tensors)
        packed = _packed(Chain(*tensors))
        found = _flow(packed, _sweep(packed, LOG))
        return tuple(each.to(weights.dtype) for each, weights in zip(found, tensors, strict=False))

    @staticmethod
    @eager
    def backward(ctx: Any, *costs: Tensor) -> tuple[Tensor | None, ...]:
        chain = Chain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            return recorded_gradients(lambda *parts: plain.counts(Chain(*parts)), chain, costs)
        packed = _packed(chain, costs)
        return *_flow(packed, _sweep(packed, MEANS)), None


def forward_tables(chain: Chain, maximum: bool) -> Tables:
    return Tables(*_sweep(_packed(chain), MAXIMUM if maximum else LOG)[0])


def backward_tables(chain: Chain, maximum: bool) -> Tables:
    packed = _packed(chain._replace(transitions=chain.transitions.mT))
    return Tables(*_sweep(packed, MAXIMUM if maximum else LOG, backward=True)[0])


def log_partition(chain: Chain) -> Tensor:
    return _LogPartition.apply(*chain)


def counts(chain: Chain) -> Weights:
    return _Counts.apply(*chain)


def marginals(chain: Chain) -> tuple[Tensor, Tensor]:
    return counts(chain)[:2]


def expectation(chain: Chain, costs: Weights) -> Tensor:
    segments, gaps, pairs = (
        (count * cost.masked_fill(count == 0, 0.0)).flatten(1).sum(1, dtype=torch.float64)
        for count, cost in zip(counts(chain), costs, strict=True)
    )
    return segments + gaps + pairs


def entropy(chain: Chain) -> Tensor:
    """The log-partition less the mean weight, so its error is that of rounding a path's scores."""
    total = log_partition(chain)
    return (total - expectation(chain, chain[:3])).masked_fill(total == -torch.inf, 0.0)


def backtrace(chain: Chain, tables: Tables) -> Tensor:
    batch, frames, durations, units = chain.scores.shape
    marks = torch.full((batch, frames, 2), -1, device=chain.scores.device)
    launch(
        trace, batch, *_packed(chain)[:4], *(table.detach().contiguous() for table in tables),
        marks, frames, durations, units, **one_block(1),
    )  # fmt: skip
    return marks
