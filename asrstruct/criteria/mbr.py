"""Minimum Bayes risk."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.spaces.base import WeightedPaths


@dataclass(frozen=True)
class Mbr(Criterion):
    """The expected word errors over all paths, with each raised by ``boost`` for each error.

    The posterior is taken at ``temperature``, and the loss multiplied by it, so that the size of
    the gradient, and with it the strength of the prior, stays the same.
    """

    boost: float = 0.0
    temperature: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperature <= 0:
            raise InputError(f"criterion.mbr.temperature must be positive, not {self.temperature}")

    @property
    def per_error(self) -> float:
        return self.boost

    def losses(self, space: WeightedPaths) -> tuple[Tensor, Tensor]:
        costs = space.costs()
        with torch.no_grad():
            reference = space.reference().total(maximum=True)
        flattened = space.plus(self.boost * costs).tempered(self.temperature)
        return self.temperature * flattened.expectation(costs), reference
