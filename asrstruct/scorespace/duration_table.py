"""A free weight for each duration of each word."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from asrstruct.errors import InputError
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior


@dataclass(frozen=True)
class DurationTable(Feature):
    """Durations share a weight in bins of ``frames`` frames."""

    spread: float
    frames: int

    def __post_init__(self) -> None:
        if self.frames < 1:
            raise InputError(f"frames must be at least 1, not {self.frames}")

    def priors(self, basis: Basis) -> dict[str, Prior]:
        bins = -(-basis.durations.longest // self.frames)
        return {"words": Prior((bins, len(basis.words)), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        segments = evidence.space.segments
        entries = segments.extent // self.frames * basis.num_units + segments.unit
        return pad(weights["words"], (0, 1)).take(entries)
