"""The log-likelihood of a segment under its own unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature, Prior, per_word
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class Likelihood(Feature):
    """For each acoustic model, a weight shared by all units and one for each unit."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        priors = {}
        for model in basis.models:
            priors[model] = Prior((), self.spread)
            priors[f"{model}_units"] = Prior((basis.word_weights + 1,), self.unit_spread)
        return priors

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = []
        for model in basis.models:
            scales = weights[model] + per_word(weights[f"{model}_units"], basis, evidence)
            likelihoods = evidence.likelihoods(model).nan_to_num(neginf=0.0)
            terms.append(basis.rules[model].scale * scales * likelihoods)
        return sum(terms[1:], terms[0])
