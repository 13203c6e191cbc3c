"""Conditional maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.spaces.base import WeightedPaths


@dataclass(frozen=True)
class Cml(Criterion):
    """-log P(reference | audio), with competitors raised by ``boost`` for each word error.

    ``reference`` says whether the reference's segmentations are summed, or the best one is taken.
    """

    boost: float = 0.0
    reference: Literal["sum", "max"] = "sum"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference not in ("sum", "max"):
            raise InputError(f"criterion.cml.reference must be sum or max, not {self.reference}")

    @property
    def per_error(self) -> float:
        return self.boost

    def losses(self, space: WeightedPaths) -> tuple[Tensor, Tensor]:
        reference = space.reference().total(maximum=self.reference == "max")
        competitors = space.plus(self.boost * space.costs()) if self.boost else space
        return competitors.total() - reference, reference
