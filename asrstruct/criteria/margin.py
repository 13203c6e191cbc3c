"""The large-margin criterion (Gales et al. 2012, eq. 35)."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.spaces.base import WeightedPaths


@dataclass(frozen=True)
class Margin(Criterion):
    """How far the reference's best path is from beating every path by ``margin`` for each error.

    The loss-augmented search includes that best path, at no cost, which supplies the hinge.
    """

    margin: float = 1.0

    @property
    def per_error(self) -> float:
        return self.margin

    def losses(self, space: WeightedPaths) -> tuple[Tensor, Tensor]:
        reference = space.reference().total(maximum=True)
        return space.plus(self.margin * space.costs()).total(maximum=True) - reference, reference
