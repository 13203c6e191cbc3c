"""The semi-Markov recursions: runs the sweeps, and gives them first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu import chain_sweeps
from asrstruct.kernels.cpu.chain_scaled import ScaledSweep
from asrstruct.kernels.cpu.chain_sweeps import COSTS, ENTROPY, LOG, MAXIMUM, MEAN, PLANES
from asrstruct.kernels.cpu.chain_trace import trace
from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.cpu.lanes import WIDTH
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import chain as plain
from asrstruct.kernels.plain.chain import Weights
from asrstruct.kernels.structures import Chain, Tables


def _flat(weights: Sequence[Tensor], transposed: bool) -> tuple[NDArray, ...]:
    scores, gaps, pairs = (each.to(weights[0].dtype).numpy(force=True) for each in weights[:3])
    if transposed:
        pairs = pairs.swapaxes(1, 2)
    return scores.ravel(), gaps.repeat(WIDTH), pairs.ravel()


class _Sweep:
    """One sweep. It keeps only its tables, so the weights are passed again to flow back."""

    def __init__(
        self, chain: Chain, mode: int, costs: Sequence[Tensor] = (), backward: bool = False
    ) -> None:
        batch, frames, durations, units = chain.scores.shape
        width = (units // WIDTH + 1) * WIDTH
        self.mode, self.lengths = mode, chain.lengths.contiguous().numpy()
        self.nodes = np.empty((PLANES[mode], 2, batch, frames + 1, width))
        self.shape = (frames, durations, units, width, self.nodes[0].size)
        weights = _flat(chain, backward)
        added = _flat(costs, backward) if costs else weights

        def work(first: int, last: int) -> None:
            self.nodes[0, :, first:last] = -np.inf
            self.nodes[MEAN:, :, first:last] = 0.0
            chain_sweeps.fill_nodes(
                mode, backward, self.shape, weights, added, self.lengths, self.nodes.ravel(),
                first, last,
            )  # fmt: skip

        run_split(work, self.lengths + 1)

    def tables(self) -> Tables:
        return Tables(*torch.from_numpy(self.nodes[0, ..., : self.shape[2] + 1]))

    def final(self, plane: int = 0) -> NDArray:
        """A plane's value at the end of each utterance."""
        return self.nodes[plane, 1, np.arange(len(self.lengths)), self.lengths, self.shape[2]]

    def means(self) -> Tensor:
        return torch.from_numpy(np.where(self.final() < np.inf, self.final(MEAN), np.nan))

    def flow(
        self, chain: Chain, costs: Sequence[Tensor] = (), seed: Tensor | None = None
    ) -> Weights:
        """The gradient of the totals in ``LOG`` mode, and of the means in the modes above it."""
        (frames, durations, units, width, _), batch = self.shape, len(self.lengths)
        weights = _flat(chain, True)
        added = _flat(costs, True) if costs else weights
        totals = self.final()
        seeds = np.where(totals == -np.inf, 0.0, 1.0 if seed is None else seed.numpy(force=True))
        seeds[~(totals < np.inf)] = np.nan
        size = units + 1
        rates = np.empty((1 if self.mode == LOG else 2, *self.nodes.shape[1:]))
        # NumPy asks for huge pages, and page faults would otherwise cost more than the arithmetic.
        segments = np.empty(chain.scores.shape, weights[0].dtype)
        gapless = weights[1].max(initial=-np.inf) == -np.inf
        gaps, pairs = (
            np.zeros((batch, 0 if gapless else frames, width)),
            np.zeros((batch, size, width)),
        )

        def work(first: int, last: int) -> None:
            for utterance in range(first, last):
                segments[utterance, self.lengths[utterance] :] = 0.0
            rates[:, :, first:last] = 0.0
            spare = np.empty(durations * units + WIDTH, segments.dtype)
            chain_sweeps.draw_flows(
                self.mode, self.shape, weights, added, self.lengths, self.nodes.ravel(),
                seeds, rates.ravel(), spare, (segments.ravel(), gaps.ravel(), pairs.ravel()),
                first, last,
            )  # fmt: skip

        run_split(work, self.lengths + 1)
        pairs = pairs[..., :size]
        skipped = np.zeros((batch, frames)) if gapless else gaps[..., :size].sum(2)
        return (
            torch.from_numpy(segments),
            torch.from_numpy(skipped).to(chain.gaps.dtype),
            torch.from_numpy(pairs.swapaxes(1, 2).copy()).to(chain.transitions.dtype),
        )


class _Totals:
    """The log-partitions: from the scaled sweep, or from the general one where that gives none."""

    def __init__(self, chain: Chain, will_flow: bool) -> None:
        self._scaled = ScaledSweep(chain, will_flow)
        self.values = self._scaled.totals.copy()
        self._others = np.flatnonzero(np.isnan(self.values))
        if len(self._others):
            self._general = _Sweep(self._of_others(chain), LOG)
            self.values[self._others] = self._general.final()

    def _of_others(self, chain: Chain) -> Chain:
        if len(self._others) == len(self.values):
            return chain
        return Chain._make(tensor.detach()[self._others] for tensor in chain)

    def flow(self, chain: Chain, seed: Tensor | None = None) -> Weights:
        """The gradient of the totals."""
        if len(self._others) == len(self.values) > 0:
            return self._general.flow(chain, seed=seed)
        results = self._scaled.flow(chain, seed)
        if len(self._others):
            seed = None if seed is None else seed[self._others]
            parts = self._general.flow(self._of_others(chain), seed=seed)
            for result, part in zip(results, parts, strict=True):
                result[self._others] = part
        return results


def _seeded(gradients: Sequence[Tensor], seed: Tensor) -> list[Tensor]:
    return [each * seed.to(each.dtype).view(-1, *[1] * (each.ndim - 1)) for each in gradients]


def _aliases(chain: Chain) -> Chain:
    """Separate nodes of the graph, so that a gradient for one weight leaves out the others."""
    return Chain._make(tensor.view_as(tensor) for tensor in chain)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recorded: bool, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.sweep = _Totals(Chain(*tensors), recorded and any(ctx.needs_input_grad))
        return torch.from_numpy(ctx.sweep.values.copy())

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        chain = Chain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            seed = seed.masked_fill(torch.from_numpy(ctx.sweep.values) == -torch.inf, 0.0)
            return (None, *_seeded(_Counts.apply(ctx.sweep, *chain), seed), None)
        return (None, *ctx.sweep.flow(chain, seed=seed), None)


class _Counts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: _Totals, *tensors: Tensor) -> Weights:
        ctx.save_for_backward(*tensors)
        return sweep.flow(Chain(*tensors))

    @staticmethod
    @eager
    def backward(ctx: Any, *costs: Tensor) -> tuple[Tensor | None, ...]:
        return (None, *_covariances(Chain(*ctx.saved_tensors), costs), None)


class _Covariances(torch.autograd.Function):
    """The Hessian of the log-partition times ``costs``, as a function of the costs alone."""

    @staticmethod
    def forward(ctx: Any, chain: Chain, *costs: Tensor) -> Weights:
        ctx.chain = chain
        return _Sweep(chain, COSTS, costs).flow(chain, costs)

    @staticmethod
    @eager
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        return (None, *_covariances(ctx.chain, seeds))


class _ThirdOrder(torch.autograd.Function):
    """Zeros that carry the covariances' dependence on the weights, through the plain body.

    As a node of its own, it is skipped by a backward pass that wants only the costs' gradient.
    """

    @staticmethod
    def forward(ctx: Any, costs: Sequence[Tensor], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.costs = costs
        ctx.save_for_backward(*tensors)
        return tuple(tensor.new_zeros(()).expand_as(tensor) for tensor in tensors[:3])

    @staticmethod
    @eager
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            chain = _aliases(Chain(*ctx.saved_tensors))
            inner = Chain._make([*(t.clone().requires_grad_() for t in chain[:3]), chain.lengths])
            mean = plain.expectation(inner, ctx.costs).sum()
            covariances = torch.autograd.grad(mean, inner[:3], create_graph=True)
            return (None, *differentiable_gradients(covariances, chain, seeds))


def _covariances(chain: Chain, costs: Sequence[Tensor]) -> list[Tensor]:
    found = _Covariances.apply(chain, *costs)
    if not torch.is_grad_enabled():
        return list(found)
    zeros = _ThirdOrder.apply(tuple(costs), *chain)
    return [value + zero for value, zero in zip(found, zeros, strict=True)]


class _Expectation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.sweep = _Sweep(Chain(*tensors[:4]), COSTS, tensors[4:])
        return ctx.sweep.means()

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        chain, costs = Chain(*tensors[:4]), tensors[4:]
        for_weights: Sequence[Tensor | None] = [None] * 3
        for_costs: Sequence[Tensor | None] = [None] * 3
        if any(ctx.needs_input_grad[:3]) and torch.is_grad_enabled():
            for_weights = _seeded(_covariances(chain, costs), seed)
        elif any(ctx.needs_input_grad[:3]):
            for_weights = ctx.sweep.flow(chain, costs, seed)
        if any(ctx.needs_input_grad[4:]):
            for_costs = _seeded(counts(chain), seed)
        return (*for_weights, None, *for_costs)


class _Entropy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.sweep = _Sweep(Chain(*tensors), ENTROPY)
        return ctx.sweep.means()

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        chain = Chain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            chain = _aliases(chain)
            return tuple(differentiable_gradients(plain.entropy(chain), chain, seed))
        return (*ctx.sweep.flow(chain, seed=seed), None)


def forward_tables(chain: Chain, maximum: bool) -> Tables:
    return _Sweep(chain, MAXIMUM if maximum else LOG).tables()


def backward_tables(chain: Chain, maximum: bool) -> Tables:
    return _Sweep(chain, MAXIMUM if maximum else LOG, backward=True).tables()


def log_partition(chain: Chain) -> Tensor:
    return _LogPartition.apply(torch.is_grad_enabled(), *chain)


def entropy(chain: Chain) -> Tensor:
    return _Entropy.apply(*chain)


def counts(chain: Chain) -> Weights:
    return _Counts.apply(_Totals(chain, True), *chain)


def marginals(chain: Chain) -> tuple[Tensor, Tensor]:
    return counts(chain)[:2]


def expectation(chain: Chain, costs: Weights) -> Tensor:
    return _Expectation.apply(*chain, *costs)


def backtrace(chain: Chain, tables: Tables) -> Tensor:
    marks = torch.full((*chain.gaps.shape, 2), -1)
    tensors = (chain.scores, chain.transitions.double(), chain.lengths, *tables, marks)
    trace(*(tensor.contiguous().numpy(force=True) for tensor in tensors))
    return marks
