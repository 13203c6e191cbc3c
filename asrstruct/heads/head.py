"""The interface of heads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

from torch import Tensor, nn

from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.base import HypothesisSpace


class Batches(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, batch: int, /) -> Evidence: ...


class Head(nn.Module, ABC):
    """Weighs hypotheses from their features. Untrained, it decides as the base HMM does.

    ``options`` are the further arguments of the constructor, for saving. One that
    ``hears_speakers`` uses ``Evidence.speakers``.
    """

    hears_speakers = False

    def __init__(self, basis: Basis, features: Mapping[str, Feature], **options: Any) -> None:
        super().__init__()
        self.basis, self.features, self.options = basis, dict(features), options
        self.history = max((feature.history for feature in features.values()), default=0)
        self.splits_lattice = self.history > 1 or any(f.splits_lattice for f in features.values())

    @classmethod
    def check(cls, features: Mapping[str, Feature], **options: object) -> None:
        """Raise an ``InputError`` if a head cannot be built with these, whatever its basis."""

    @property
    def stored_settings(self) -> object:
        """What the values that it keeps in ``Evidence.known`` depend on, beyond its features."""
        return self.basis.neural_lm and self.basis.neural_lm.key

    def prepare(self, batches: Batches, seed: int) -> None:
        """Take from the training data whatever is fixed before the weights are trained."""

    @abstractmethod
    def forward(self, evidence: Evidence) -> HypothesisSpace:
        """The evidence's hypotheses under this head's weights."""

    @abstractmethod
    def penalty(self) -> Tensor:
        """The prior's negative log-density, up to a constant."""
