"""The structured SVM with latent segmentations (Gales et al. 2012, section V-C)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.heads.linearising import flat_gradient
from asrstruct.kernels.halving import interleaved
from asrstruct.learning.objective import Objective, Penalties, Record, Solver
from asrstruct.learning.one_slack import OneSlack, Plane
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.base import WeightedPaths
from asrstruct.spaces.segment_lattice import SegmentLattice


def _paths(objective: Objective, evidence: Evidence) -> tuple[WeightedPaths, Tensor]:
    """A batch under the head's weights, and each utterance's best weight once errors raise it.

    Errors are counted against the base HMM's alignment, so that they do not move with the weights.
    """
    head, criterion = objective.head, objective.criterion
    base, space, start = head.basis.base, head(evidence), evidence.space
    if isinstance(space, SegmentLattice):  # which the head may have split
        start = replace(space, pair_scores=0.0)
    start = apply_rule(start, evidence.likelihoods(base), head.basis.rules[base])
    paths, costs = criterion.with_costs(space), criterion.with_costs(start).costs()
    return paths, paths.plus(criterion.per_error * costs).total(maximum=True)


def _tangent(objective: Objective, totals: Tensor, shares: Tensor) -> tuple[float, NDArray]:
    total = (totals * shares)[shares > 0].sum()
    return total.item(), flat_gradient(total, objective.head, keep=True)


def _plane(point: NDArray, tangents: Sequence[tuple[float, NDArray]]) -> Plane:
    values, gradients = zip(*tangents, strict=True)
    return Plane.through(point, sum(values), np.sum(gradients, 0))


@torch.enable_grad()
def _search(objective: Objective, shares: list[Tensor], point: NDArray) -> list[Plane]:
    def tangent(own: Tensor, evidence: Evidence, rows: slice) -> tuple[float, NDArray]:
        return _tangent(objective, _paths(objective, evidence)[1], own[rows])

    objective.move_to(point)
    point = objective.offsets
    return [
        _plane(point, objective.in_pieces(b, partial(tangent, x))) for b, x in enumerate(shares)
    ]


@torch.enable_grad()
def _bound(objective: Objective) -> tuple[list[Tensor], list[Plane], list[Plane]]:
    """For each batch: its utterances' shares, and the planes of its references and its rivals.

    Under ``outlier_loss`` the loss is concave in the hinge, so a share is its slope there.
    """

    def tangents(evidence: Evidence, _: slice) -> tuple:
        paths, raised = _paths(objective, evidence)
        reference = paths.reference().total(maximum=True)
        has_path = reference > -torch.inf
        hinges = (raised - reference).detach().where(has_path, 0.0).requires_grad_()
        (slopes,) = torch.autograd.grad(objective.criterion.softened(hinges).sum(), hinges)
        own = slopes * has_path
        return own, _tangent(objective, reference, own), _tangent(objective, raised, own)

    point, shares, references, rivals = objective.offsets, [], [], []
    for batch in range(len(objective.batches)):
        own, of_references, of_rivals = zip(*objective.in_pieces(batch, tangents), strict=True)
        shares.append(torch.stack(interleaved(own)))
        references.append(_plane(point, of_references))
        rivals.append(_plane(point, of_rivals))
    return shares, references, rivals


@dataclass(frozen=True)
class CuttingPlane(Solver):
    """Each epoch is a round of the concave-convex procedure: it fixes the references' best
    segmentations, and solves the convex problem that is left by the 1-slack method."""

    is_sequential: ClassVar[bool] = True
    needs_linear: ClassVar[bool] = True
    passes: int
    tolerance: float
    cache: int

    def objection(self, criterion: Criterion, penalties: Penalties, dense: bool) -> str | None:
        if not isinstance(criterion, Margin):
            return "criterion=margin"
        if dense and criterion.exact_level:
            return "a lattice for exact costs, such as space=pruned"
        only_l2 = penalties.l2 and not penalties.l1
        return None if only_l2 else "training.l1=0 and training.l2 above 0"

    def epochs(self, objective: Objective) -> Iterator[Record]:
        solver = None
        while True:
            if solver is None or objective.criterion.outlier_loss is not None:
                solver = OneSlack(objective.l2, len(objective.batches), self.cache)
            shares, references, rivals = _bound(objective)
            search = partial(_search, objective, shares)
            point, primal, dual, passes = solver.solve(
                objective.offsets, references, rivals, search, self.tolerance, self.passes
            )
            objective.move_to(point)
            yield {"objective": primal, "duality_gap": primal - dual, "passes": passes}
