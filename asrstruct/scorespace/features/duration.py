"""How long a word lasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.kernels.transfers import moved
from asrstruct.scorespace.base import Basis, Feature, Prior, by_word, pick
from asrstruct.scorespace.evidence import Evidence

_TYPICAL_DEVIATION = 0.4


@dataclass(frozen=True)
class Duration(Feature):
    """A quadratic in the log-duration about the word's mean: one for all words, one for each."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((2, 1), self.spread),
            "words": Prior((2, basis.word_weights), self.unit_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        table, units, columns = by_word(weights["shared"], weights["words"], basis, evidence)
        (linear, quadratic), extents = table, evidence.space.segments.extent
        longest = int(extents.max()) + 1 if extents.numel() else 0
        durations = torch.arange(1, longest + 1, device=linear.device)[:, None]
        means = torch.tensor(basis.durations.log_moments[0], dtype=linear.dtype)
        offsets = (durations.log() - moved(means, units.device)[units]) / _TYPICAL_DEVIATION
        scores = linear * offsets + quadratic * offsets.square() / 2
        return pick(scores.flatten(), extents * len(units) + columns)
