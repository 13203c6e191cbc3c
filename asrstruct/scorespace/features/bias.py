"""The count of each unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature, Prior, by_word, pick
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class Bias(Feature):
    """A bias for all words, one for each word, and one for each frame of silence."""

    spread: float
    unit_spread: float
    silence_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((), self.spread),
            "words": Prior((basis.word_weights,), self.unit_spread),
            "silence": Prior((1,), self.silence_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        own = torch.cat([weights["words"], weights["silence"]])
        biases, _, columns = by_word(weights["shared"], own, basis, evidence)
        return pick(biases, columns)
