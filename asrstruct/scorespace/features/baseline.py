"""Whether a word is in the first pass's best path at this place."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature, Prior, by_word, pick
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.approximate_costs import anchor_costs


@dataclass(frozen=True)
class Baseline(Feature):
    """1 for a word that covers the middle of that same word, and of no other, in the best path of
    the base HMM; -1 for other words, 0 for silence. One weight for all words, and one for each."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((), self.spread),
            "words": Prior((basis.word_weights,), self.unit_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        def agreement() -> Tensor:
            space, base = evidence.space, basis.base
            paths = apply_rule(space, evidence.likelihoods(base), basis.rules[base]).best_path()
            frames = evidence.features[base].shape[1]
            costs = anchor_costs(space.segments, paths, frames, basis.num_units)
            return 2 * (costs == 0).to(torch.int8) - 1

        table, _, columns = by_word(weights["shared"], weights["words"], basis, evidence)
        return pick(table, columns) * evidence.remember(basis.base, "baseline", agreement)
