"""The interface of training criteria."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.spaces.approximate_costs import APPROXIMATIONS
from asrstruct.spaces.base import HypothesisSpace, WeightedPaths
from asrstruct.spaces.exact_costs import Level, MarkedLattice, with_exact_costs
from asrstruct.spaces.pruning import as_lattice

_EXACT: dict[str, Level] = {"exact_words": "words", "exact_phones": "phones"}


class Assessment(NamedTuple):
    """(batch,) losses, and which utterances have no reference path, or inexact errors."""

    losses: Tensor
    without_reference: Tensor
    over_marking_budget: Tensor


@dataclass(frozen=True, kw_only=True)
class Criterion(ABC):
    """A loss on a weighted hypothesis space that knows its reference transcripts.

    With ``outlier_loss`` c, an utterance's loss l counts as c * log(1 + l / c), so that a few
    hopeless utterances, such as wrongly transcribed ones, cannot steer the weights.

    ``cost`` says how errors are counted: exactly, or by one of the approximations. An utterance
    whose exact errors take more than ``marking_budget`` gets the ``anchor`` approximation.
    """

    outlier_loss: float | None = None
    cost: str = "anchor"
    marking_budget: int = 100_000_000

    def __post_init__(self) -> None:
        if self.cost not in (choices := [*_EXACT, *APPROXIMATIONS]):
            raise InputError(f"cost must be one of {', '.join(choices)}, not {self.cost}")
        if self.marking_budget < 1:
            raise InputError(f"marking_budget must be positive, not {self.marking_budget}")
        if self.outlier_loss is not None and self.outlier_loss <= 0:
            raise InputError(f"outlier_loss must be positive or null, not {self.outlier_loss}")

    @property
    def exact_level(self) -> Level | None:
        """What the exact errors are of; None under an approximation."""
        return _EXACT.get(self.cost)

    def with_costs(self, space: HypothesisSpace) -> WeightedPaths:
        """For exact errors, a dense space gives way to a lattice drawn under its weights."""
        if self.exact_level is None:
            return replace(space, approximation=self.cost)
        return with_exact_costs(as_lattice(space), self.exact_level, self.marking_budget)

    @abstractmethod
    def losses(self, space: WeightedPaths) -> tuple[Tensor, Tensor]:
        """Each utterance's loss, and a total of its reference, both (batch,)."""

    @property
    def per_error(self) -> float:
        """What a competitor is raised by for each of its errors."""
        return 0.0

    def softened(self, losses: Tensor) -> Tensor:
        """The losses as they count under ``outlier_loss``."""
        if self.outlier_loss is None:
            return losses
        return self.outlier_loss * (losses / self.outlier_loss).log1p()

    def __call__(self, space: HypothesisSpace) -> Tensor:
        """(batch,) losses; zero, with no gradient, where the reference has no path."""
        return self.assess(space).losses

    def assess(self, space: HypothesisSpace) -> Assessment:
        paths = self.with_costs(space)
        losses, reference = self.losses(paths)
        losses = self.softened(losses.masked_fill(skipped := reference == -torch.inf, 0.0))
        over = paths.over_budget if isinstance(paths, MarkedLattice) else torch.zeros_like(skipped)
        return Assessment(losses, skipped, over)
