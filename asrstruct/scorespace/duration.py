"""How long a word lasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior

_TYPICAL_DEVIATION = 0.4


@dataclass(frozen=True)
class Duration(Feature):
    """A quadratic in the log-duration about the word's mean: one for all words, one for each."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((2, 1), self.spread),
            "words": Prior((2, len(basis.words)), self.unit_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        linear, quadratic = pad(weights["shared"] + weights["words"], (0, 1))
        durations = torch.arange(1, basis.durations.longest + 1, device=linear.device)[:, None]
        offsets = (
            durations.log() - linear.new_tensor(basis.durations.log_means)
        ) / _TYPICAL_DEVIATION
        table = linear * offsets + quadratic * offsets.square() / 2
        segments = evidence.space.segments
        entries = segments.extent * basis.num_units + segments.unit
        return table.flatten().index_select(0, entries.flatten()).view(entries.shape)
