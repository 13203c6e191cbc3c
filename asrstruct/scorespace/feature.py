"""The interface of segment features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import AcousticModel
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.settings import DecisionRule


@dataclass(frozen=True)
class Basis:
    """What a score-space is built on: acoustic models by name, with the tuned rule of each.

    The first model is the base, whose decision rule a head starts from.
    """

    models: Mapping[str, AcousticModel]
    rules: Mapping[str, DecisionRule]
    durations: Durations

    @property
    def base(self) -> str:
        return next(iter(self.models))

    @property
    def words(self) -> list[str]:
        return self.models[self.base].inventory.words

    @property
    def num_units(self) -> int:
        return len(self.words) + 1


class Prior(NamedTuple):
    """The shape of a block of weights, and how far they may stray. Zero spread holds them."""

    shape: tuple[int, ...]
    spread: float


class Feature(ABC):
    """A part of the score-space, phi(segment). Subclasses are dataclasses of plain settings.

    A feature holds no weights and need not build phi: it gives the product alpha . phi.
    """

    @abstractmethod
    def priors(self, basis: Basis) -> dict[str, Prior]:
        """This feature's blocks of weights, by name. They add to the base's rule."""

    @abstractmethod
    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        """Finite scores that broadcast to ``evidence.space.segments``, linear in ``weights``."""


def for_units(weights: Tensor, evidence: Evidence) -> Tensor:
    """``weights[unit]`` for each segment, with a backward pass that is faster than indexing's."""
    units = evidence.space.segments.unit
    return weights.index_select(0, units.flatten()).view(units.shape)


def per_duration(scores: Tensor, evidence: Evidence, power: float) -> Tensor:
    """Each segment's score over its number of frames to the given power."""
    return (
        scores / (evidence.space.segments.extent + 1).to(scores.dtype) ** power if power else scores
    )
