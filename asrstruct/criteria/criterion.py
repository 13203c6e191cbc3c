"""The interface of training criteria."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.segmental.space import HypothesisSpace


@dataclass(frozen=True, kw_only=True)
class Criterion(ABC):
    """A loss on a weighted hypothesis space that knows its reference transcripts.

    With ``outlier_loss`` c, an utterance's loss l counts as c * log(1 + l / c), so that a few
    hopeless utterances, such as wrongly transcribed ones, cannot steer the weights.
    """

    outlier_loss: float | None = None

    def __post_init__(self) -> None:
        if self.outlier_loss is not None and self.outlier_loss <= 0:
            raise InputError(f"outlier_loss must be positive or null, not {self.outlier_loss}")

    @abstractmethod
    def losses(self, space: HypothesisSpace) -> tuple[Tensor, Tensor]:
        """Each utterance's loss, and a total of its reference, both (batch,)."""

    def __call__(self, space: HypothesisSpace) -> Tensor:
        """(batch,) losses; zero, with no gradient, where the reference has no path."""
        losses, reference = self.losses(space)
        losses = losses.masked_fill(reference == -torch.inf, 0.0)
        if self.outlier_loss is None:
            return losses
        return self.outlier_loss * (losses / self.outlier_loss).log1p()
