"""Totals and posteriors of acyclic graphs, one level at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from asrstruct.kernels.plain.logspace import group_terms
from asrstruct.kernels.structures import Dag
from asrstruct.semiring import LogSemiring, Semiring, TropicalSemiring


def _levels(dag: Dag) -> Iterator[tuple[int, int, Tensor, Tensor, Tensor]]:
    """Each level's span of arcs, its nodes, and their arcs and padding as in ``group_terms``.

    They are found on the CPU and moved together, so that no level waits for the device.
    """
    targets, spans, parts = (
        dag.targets.cpu(),
        list(pairwise(dag.levels.cpu().unique().tolist())),
        [],
    )
    for first, last in spans:
        nodes, groups = targets[first:last].unique_consecutive(return_inverse=True)
        parts += [nodes, *group_terms(groups, len(nodes))]
    joined = torch.cat([targets[:0], *(part.flatten() for part in parts)]).to(dag.targets.device)
    pieces = joined.split([part.numel() for part in parts])
    moved = (piece.view_as(part) for piece, part in zip(pieces, parts, strict=True))
    for first, last in spans:
        yield first, last, next(moved), next(moved), next(moved).bool()


def semiring_total(elements: Tensor, dag: Dag, semiring: Semiring) -> Tensor:
    """From ``elements`` (arcs, *shape), each graph's sum over paths of the product along each."""
    zero = semiring.zero(elements)
    forward = zero.expand(dag.num_nodes, *semiring.shape).clone()
    forward[dag.starts] = semiring.one(elements)
    for first, last, nodes, arcs, padding in _levels(dag):
        terms = semiring.times(forward[dag.sources[first:last]], elements[first:last])[arcs]
        terms = torch.where(padding[(..., *[None] * len(semiring.shape))], zero, terms)
        forward = forward.index_put((nodes,), semiring.sum(terms, 1))
    return forward[dag.finals]


def total(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    """From ``weights`` (arcs,), each graph's best or log-summed path weight, in float64."""
    return semiring_total(weights.double(), dag, TropicalSemiring() if maximum else LogSemiring())


def marginals(weights: Tensor, dag: Dag, maximum: bool) -> Tensor:
    """The gradient of ``total``: arc posteriors, or ones along one best path."""
    differentiable = torch.is_grad_enabled() and weights.requires_grad
    with torch.enable_grad():
        weights = weights if differentiable else weights.detach().requires_grad_()
        totals = total(weights, dag, maximum)
        reached = totals.masked_fill(totals == -torch.inf, 0.0).sum() + weights[:0].sum()
        return torch.autograd.grad(reached, weights, create_graph=differentiable)[0]
