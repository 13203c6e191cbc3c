"""Totals and posteriors of acyclic graphs, one level at a time."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from asrstruct.kernels.plain.logspace import combine, group_terms
from asrstruct.kernels.structures import Dag


def total(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    """From ``weights`` (arcs,), each graph's best or log-summed path weight, in float64."""
    forward = weights.new_full((dag.num_nodes,), -torch.inf, dtype=torch.float64)
    forward[dag.starts] = 0.0
    for first, last in pairwise(dag.levels.tolist()):
        nodes, groups = dag.targets[first:last].unique_consecutive(return_inverse=True)
        arcs, padding = group_terms(groups, len(nodes))
        terms = (forward[dag.sources[first:last]] + weights[first:last])[arcs]
        forward = forward.index_put(
            (nodes,), combine(terms.masked_fill(padding, -torch.inf), 1, maximum)
        )
    return forward[dag.finals]


def marginals(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    """The gradient of ``total``: arc posteriors, or ones along one best path."""
    differentiable = torch.is_grad_enabled() and weights.requires_grad
    with torch.enable_grad():
        weights = weights if differentiable else weights.detach().requires_grad_()
        totals = total(weights, dag, maximum)
        reached = totals.masked_fill(totals == -torch.inf, 0.0).sum() + weights[:0].sum()
        return torch.autograd.grad(reached, weights, create_graph=differentiable)[0]
