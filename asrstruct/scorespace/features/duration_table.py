"""A free weight for each duration of each word."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.scorespace.base import Basis, Feature, Prior, by_unit
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class DurationTable(Feature):
    """Durations share a weight in bins of ``frames`` frames. The last bin has no end."""

    spread: float
    frames: int

    def __post_init__(self) -> None:
        if self.frames < 1:
            raise InputError(f"frames must be at least 1, not {self.frames}")

    def priors(self, basis: Basis) -> dict[str, Prior]:
        bins = -(-basis.durations.longest // self.frames)
        return {"words": Prior((bins, basis.word_weights), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        table, units, columns = by_unit(weights["words"], basis, evidence)
        bins = (evidence.space.segments.extent // self.frames).clamp(max=len(table) - 1)
        return table.take(bins * len(units) + columns)
