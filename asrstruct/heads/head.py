"""The interface of heads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature
from asrstruct.segmental.space import HypothesisSpace


class Head(nn.Module, ABC):
    """Weighs hypotheses from their features. Untrained, it decides as the base HMM does.

    ``options`` are the further arguments of the constructor, for saving.
    """

    def __init__(self, basis: Basis, features: Mapping[str, Feature], **options: Any) -> None:
        super().__init__()
        self.basis, self.features, self.options = basis, dict(features), options

    @abstractmethod
    def forward(self, evidence: Evidence) -> HypothesisSpace:
        """The evidence's hypotheses under this head's weights."""

    @abstractmethod
    def penalty(self) -> Tensor:
        """The prior's negative log-density, up to a constant."""
