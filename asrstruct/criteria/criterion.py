"""The interface of training criteria."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from asrstruct.segmental.space import HypothesisSpace


class Criterion(ABC):
    """A loss on a weighted hypothesis space that knows its reference transcripts."""

    @abstractmethod
    def losses(self, space: HypothesisSpace) -> tuple[Tensor, Tensor]:
        """Each utterance's loss, and a total of its reference, both (batch,)."""

    def __call__(self, space: HypothesisSpace) -> Tensor:
        """(batch,) losses; zero, with no gradient, where the reference has no path."""
        losses, reference = self.losses(space)
        return losses.masked_fill(reference == -torch.inf, 0.0)
