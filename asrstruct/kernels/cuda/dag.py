"""Totals and posteriors of acyclic graphs: plans the sweeps, and gives them derivatives.

One sweep finds each arc's share of its target's total, and all else is linear in those shares.
Whatever does not wait on an earlier level is left to torch, which takes all arcs at once. Nothing
is read back to the host.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
import triton
from torch import Tensor

from asrstruct.kernels.cuda.arc_lists import grouped
from asrstruct.kernels.cuda.dag_sweeps import ROOT_BLOCK, find_roots, propagate, sum_prefixes
from asrstruct.kernels.cuda.higher_order import recorded_gradients
from asrstruct.kernels.cuda.launching import launch, one_block
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import dag as plain
from asrstruct.kernels.structures import Dag

__all__ = ["marginals", "total"]


def _programs(dag: Dag) -> Tensor:
    """The utterance whose program computes each node, or the size of the batch for none.

    A ``Dag`` does not say whose a node is, so each follows its earliest arcs back to a start. The
    nodes that end elsewhere are out of reach, unless an arc from a start's nodes says otherwise.
    In that rare case the first program takes the whole batch.
    """
    batch, nodes = len(dag.starts), torch.arange(dag.num_nodes, device=dag.targets.device)
    parents, roots = nodes.scatter_reduce(0, dag.targets, dag.sources, "amin"), nodes.clone()
    launch(find_roots, triton.cdiv(len(nodes), ROOT_BLOCK.value), parents, roots, len(nodes))
    utterances = torch.arange(batch, device=nodes.device)
    owners = torch.full_like(nodes, batch).scatter_(0, dag.starts, utterances)[roots]
    leaving = owners[dag.sources]
    crossed = ((leaving < batch) & (leaving != owners[dag.targets])).any()
    return owners.masked_fill(crossed, 0).masked_fill(parents == nodes, batch)


class _Direction:
    """The nodes in the order of one sweep, and the arcs that each of them gathers."""

    def __init__(self, dag: Dag, programs: Tensor, backward: bool) -> None:
        self.batch, span = len(dag.starts), len(dag.levels) + 1
        nodes = torch.arange(dag.num_nodes, device=programs.device)
        levels = torch.searchsorted(dag.levels, torch.searchsorted(dag.targets, nodes), right=True)
        keys, order = (programs * span + (span - 1 - levels if backward else levels)).sort()
        edges = torch.searchsorted(keys, torch.arange(self.batch + 1, device=keys.device) * span)
        near, far = (dag.sources, dag.targets) if backward else (dag.targets, dag.sources)
        bounds, self.arcs = grouped(near, dag.num_nodes)
        level_ends = torch.searchsorted(keys, keys, right=True)
        self.plan = (order, edges, level_ends, bounds, far[self.arcs])

    def propagated(self, given: Tensor, shares: Tensor, addends: Tensor) -> Tensor:
        values, on_arcs = given.clone(), (shares[self.arcs], addends[self.arcs])
        launch(propagate, self.batch, *self.plan, *on_arcs, given, values, **one_block(8))
        return values


class _Pass:
    """The sums of all prefixes, in float64, and the derivatives that follow from them."""

    def __init__(self, weights: Tensor, dag: Dag, maximum: bool) -> None:
        indices = (part.to(weights.device, torch.long).contiguous() for part in dag[:5])
        self.dag = dag = Dag._make([*indices, dag.num_nodes])
        self.maximum, self.programs = maximum, _programs(dag)
        self.onward = _Direction(dag, self.programs, False)
        self.weights = weights.detach().to(torch.float64, copy=True).contiguous()
        nodes = self.weights.new_full((3, dag.num_nodes), -torch.inf)
        self.values, self.peaks, self.excesses = nodes
        self.values.index_fill_(0, dag.starts, 0.0)
        launch(
            sum_prefixes, len(dag.starts), *self.onward.plan, self.weights, *nodes,
            MAXIMUM=maximum, **one_block(8),
        )  # fmt: skip

    @cached_property
    def back(self) -> _Direction:
        return _Direction(self.dag, self.programs, True)

    @cached_property
    def shares(self) -> Tensor:
        """Of equally good arcs into a node, a best path takes the first."""
        sources, targets = self.dag[:2]
        below = self.values[sources] + self.weights - self.peaks[targets]
        if self.maximum:
            arcs = torch.arange(len(below), device=below.device)
            tied = arcs.masked_fill(below != 0.0, len(arcs))
            firsts = torch.full_like(self.programs, len(arcs))
            shares = (firsts.scatter_reduce_(0, targets, tied, "amin")[targets] == arcs).double()
        else:
            shares = (below - self.excesses[targets]).exp()
        return torch.where(self.values[targets].isfinite(), shares, 0.0)

    def flow(self, seeds: Tensor | float, on_arcs: Tensor | None = None) -> Tensor:
        """Pass ``seeds`` at the finals, and amounts ``on_arcs``, back; return each arc's flow."""
        given = torch.zeros_like(self.values).scatter_(0, self.dag.finals, seeds)
        on_arcs = torch.zeros_like(self.shares) if on_arcs is None else on_arcs
        nodes = self.back.propagated(given, self.shares, on_arcs)
        return on_arcs + self.shares * nodes[self.dag.targets]

    def covariances(self, posteriors: Tensor, costs: Tensor) -> Tensor:
        costs = costs.masked_fill(self.shares == 0.0, 0.0)
        means = torch.zeros_like(self.values)
        means = self.onward.propagated(means, self.shares, self.shares * costs)
        surprises = means[self.dag.sources] + costs - means[self.dag.targets]
        return self.flow(0.0, posteriors * surprises)

    def recorded(self, function: Callable[..., Tensor], weights: Tensor, seed: Tensor) -> Any:
        """The plain body's gradient. It loops over levels, so it runs on the CPU."""
        dag = Dag._make([*(part.cpu() for part in self.dag[:5]), self.dag.num_nodes])

        def twin(weights: Tensor) -> Tensor:
            return function(weights.cpu(), dag, self.maximum).to(weights.device)

        return recorded_gradients(twin, [weights], seed)[0]


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.sums = sums = _Pass(weights, dag, maximum)
        return sums.values[sums.dag.finals]

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (weights,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            return ctx.sums.recorded(plain.total, weights, seed), None, None
        return ctx.sums.flow(seed).to(weights.dtype), None, None


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.sums = _Pass(weights, dag, maximum)
        ctx.posteriors = ctx.sums.flow(1.0)
        return ctx.posteriors.to(weights.dtype, copy=True)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (weights,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            return ctx.sums.recorded(plain.marginals, weights, seed), None, None
        return ctx.sums.covariances(ctx.posteriors, seed.double()).to(weights.dtype), None, None


def total(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    return _Total.apply(weights, dag, maximum)


def marginals(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    return _Marginals.apply(weights, dag, maximum)
