"""Losses on emissions and transcripts, called like ``torch.nn.CTCLoss`` with the batch first."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.nn.arguments import Counts, Pronunciations, checked_indices
from asrstruct.nn.decoding import SegmentalModule
from asrstruct.nn.ops import described, segmental_loss
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.spaces.approximate_costs import APPROXIMATIONS

if TYPE_CHECKING:
    from asrstruct.nn.lattices import Lattices


def _number(name: str, value: float, positive: bool = False) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or (positive and not value):
        least = "above 0" if positive else "from 0 up"
        raise ValueError(f"{name} must be a finite number {least}, not {value!r}")
    return float(value)


def _cost(cost: str) -> str:
    if cost not in (choices := ["exact", *APPROXIMATIONS]):
        raise ValueError(f"cost must be one of {', '.join(choices)}, not {cost!r}")
    return "exact_words" if cost == "exact" else cost


class _Loss(SegmentalModule):
    def _use(self, criterion: Criterion, reduction: str, zero_infinity: bool) -> None:
        if reduction not in ("none", "sum", "mean"):
            raise ValueError(f"reduction must be none, sum or mean, not {reduction!r}")
        self._criterion, self._described = criterion, described(criterion)
        self.reduction, self.zero_infinity = reduction, bool(zero_infinity)

    def _reduced(self, losses: Tensor) -> Tensor:
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.mean()

    def forward(
        self, emissions: Tensor, targets: Tensor, lengths: Counts, target_lengths: Counts
    ) -> Tensor:
        """The loss: float64 if the emissions are, and else float32.

        Args:
            emissions: (batch, frames, pdfs), which need not be normalised. Or segment scores,
                (batch, frames, max_duration, units), as a head gives them.
            targets: (batch, labels), padded with anything.
            lengths: (batch,) frame counts, in any order.
            target_lengths: (batch,) label counts.
        """
        weights, bigram = self._weights(emissions)
        batch, recorded = weights.shape[0], torch.is_grad_enabled()
        losses, _, _ = segmental_loss(
            weights,
            bigram,
            checked_indices("targets", targets, batch, 2),
            checked_indices("lengths", lengths, batch, 1),
            checked_indices("target_lengths", target_lengths, batch, 1),
            self._tables,
            self.max_duration,
            self.silence,
            self._described,
            self.zero_infinity,
            [recorded and x is not None and x.requires_grad for x in (weights, bigram)],
        )
        return self._reduced(losses)

    def on_lattices(
        self,
        scores: Tensor,
        lattices: Lattices,
        references: Sequence[str | Sequence[str]],
    ) -> Tensor:
        """This loss over the paths of each lattice, in place of all segmentations.

        Args:
            scores: (arcs,) each arc's whole log weight, for one lattice after another.
            lattices: a ``LatticeBatch``, or a list of ``Lattice``.
            references: each utterance's words, as a list or in one string.
        """
        from asrstruct.nn.lattices import lattice_losses

        losses = lattice_losses(self._criterion, scores, lattices, references, self.zero_infinity)
        return self._reduced(losses)


class CmlLoss(_Loss):
    """The log-sum over all labelled segmentations, less that over those that say the target.

    Args:
        hmms: one HMM for each unit.
        max_duration: the most frames that a unit may last.
        reduction: ``"none"``, ``"sum"``, or ``"mean"`` over the batch.
        silence: a unit that may fill any frames before, between and after the others.
        bigram: (units + 1, units + 1) log-weights for each unit after another, with the start in
            the last row and the end in the last column. An ``nn.Parameter`` is learned.
        pronunciations: for each label, the sequences of units that may say it. Without it, labels
            are units.
        boost: what a segmentation is raised by for each of its errors.
        cost: how those errors are counted. ``"anchor"``, ``"overlap"`` and ``"frame"`` go by times;
            ``"exact"`` is the edit distance, over a lattice of the likely segmentations.
        zero_infinity: whether a target that cannot fit counts as zero, in place of an error.
    """

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        reduction: str = "mean",
        *,
        silence: int | None = None,
        bigram: Tensor | None = None,
        pronunciations: Pronunciations | None = None,
        boost: float = 0.0,
        cost: str = "anchor",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(
            hmms, max_duration, silence=silence, bigram=bigram, pronunciations=pronunciations
        )
        self._use(Cml(_number("boost", boost), cost=_cost(cost)), reduction, zero_infinity)


class MarginLoss(_Loss):
    """How far the target's best segmentation is from beating each other by ``margin`` an error.

    The other arguments are those of ``CmlLoss``.
    """

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        reduction: str = "mean",
        *,
        silence: int | None = None,
        bigram: Tensor | None = None,
        pronunciations: Pronunciations | None = None,
        margin: float = 1.0,
        cost: str = "anchor",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(
            hmms, max_duration, silence=silence, bigram=bigram, pronunciations=pronunciations
        )
        self._use(Margin(_number("margin", margin), cost=_cost(cost)), reduction, zero_infinity)


class MbrLoss(_Loss):
    """The expected number of errors, under the posterior at ``temperature``, times that.

    The other arguments are those of ``CmlLoss``.
    """

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        reduction: str = "mean",
        *,
        silence: int | None = None,
        bigram: Tensor | None = None,
        pronunciations: Pronunciations | None = None,
        boost: float = 0.0,
        temperature: float = 1.0,
        cost: str = "anchor",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(
            hmms, max_duration, silence=silence, bigram=bigram, pronunciations=pronunciations
        )
        scales = _number("boost", boost), _number("temperature", temperature, positive=True)
        self._use(Mbr(*scales, cost=_cost(cost)), reduction, zero_infinity)
