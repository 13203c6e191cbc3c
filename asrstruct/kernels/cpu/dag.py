"""Totals and posteriors of acyclic graphs.

The forward pass records each arc's share of its target's total. Everything else is linear in
those shares, so an arc costs one exponential however many passes follow.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.plain import dag as plain
from asrstruct.kernels.structures import Dag


@njit(nogil=True, cache=True)
def _shares(
    weights: NDArray, sources: NDArray, targets: NDArray, forward: NDArray, maximum: bool
) -> NDArray:
    shares = np.zeros(len(weights))
    first = 0
    while first < len(weights):
        last, best, peak = first, first, -np.inf
        while last < len(weights) and targets[last] == targets[first]:
            value = forward[sources[last]] + weights[last]
            if value > peak or value != value:
                best, peak = last, value
            last += 1
        if peak > -np.inf:
            shares[best] = 1.0
            if not maximum and last - first > 1:
                total = 1.0
                for arc in range(first, last):
                    distance = forward[sources[arc]] + weights[arc] - peak
                    if arc != best and distance > -50.0:
                        shares[arc] = np.exp(distance)
                        total += shares[arc]
                for arc in range(first, last):
                    shares[arc] /= total
                peak += np.log(total)
        forward[targets[first]] = peak
        first = last
    return shares


@njit(nogil=True, cache=True)
def _flow_back(
    shares: NDArray, sources: NDArray, targets: NDArray, nodes: NDArray, arcs: NDArray
) -> NDArray:
    """Pass the amounts on ``nodes`` and ``arcs`` back to the starts; return each arc's flow."""
    for arc in range(len(shares) - 1, -1, -1):
        arcs[arc] += shares[arc] * nodes[targets[arc]]
        nodes[sources[arc]] += arcs[arc]
    return arcs


@njit(nogil=True, cache=True)
def _surprises(
    shares: NDArray, sources: NDArray, targets: NDArray, costs: NDArray, num_nodes: int
) -> NDArray:
    """How much the prefixes that end in each arc cost beyond the mean at the arc's target."""
    means, out = np.zeros(num_nodes), np.empty(len(shares))
    for arc in range(len(shares)):
        out[arc] = means[sources[arc]] + costs[arc]
        means[targets[arc]] += shares[arc] * out[arc]
    for arc in range(len(shares)):
        out[arc] -= means[targets[arc]]
    return out


class _Pass:
    """A forward pass, and the derivatives that follow from it."""

    def __init__(self, weights: Tensor, dag: Dag, maximum: bool) -> None:
        self.dag, self.maximum = dag, maximum
        self.ends = (dag.sources.contiguous().numpy(), dag.targets.contiguous().numpy())
        forward = np.full(dag.num_nodes, -np.inf)
        forward[dag.starts.numpy()] = 0.0
        values = weights.detach().double().contiguous().numpy()
        self.shares = _shares(values, *self.ends, forward, maximum)
        self.totals = forward[dag.finals.numpy()]

    def flow(self, seeds: NDArray | float) -> NDArray:
        nodes = np.zeros(self.dag.num_nodes)
        nodes[self.dag.finals.numpy()] = seeds
        return _flow_back(self.shares, *self.ends, nodes, np.zeros_like(self.shares))

    def covariances(self, costs: NDArray) -> NDArray:
        local = self.flow(1.0) * _surprises(self.shares, *self.ends, costs, self.dag.num_nodes)
        return _flow_back(self.shares, *self.ends, np.zeros(self.dag.num_nodes), local)


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.done = _Pass(weights, dag, maximum)
        return torch.from_numpy(ctx.done.totals)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (weights,), done = ctx.saved_tensors, ctx.done
        if torch.is_grad_enabled():
            twin = plain.total(weights, done.dag, done.maximum)
            return differentiable_gradients(twin, [weights], seed)[0], None, None
        return torch.from_numpy(done.flow(seed.numpy())).to(weights.dtype), None, None


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.done = _Pass(weights, dag, maximum)
        return torch.from_numpy(ctx.done.flow(1.0)).to(weights.dtype)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (weights,), done = ctx.saved_tensors, ctx.done
        if torch.is_grad_enabled():
            twin = plain.marginals(weights, done.dag, done.maximum)
            return differentiable_gradients(twin, [weights], seed)[0], None, None
        covariances = done.covariances(seed.double().contiguous().numpy())
        return torch.from_numpy(covariances).to(weights.dtype), None, None


def total(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    return _Total.apply(weights, dag, maximum)


def marginals(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    return _Marginals.apply(weights, dag, maximum)
