"""The log-likelihood of a segment under its word's phones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from asrstruct.scorespace.base import Basis, Feature, Prior, per_word
from asrstruct.scorespace.evidence import Evidence


@dataclass(frozen=True)
class PhoneLikelihood(Feature):
    """For each acoustic model, the ratio of the phone HMMs' likelihood to the word HMM's.

    A frequent word's own states fit it closely but have seen few speakers; the phone states that
    all words share are blunter but better trained. The ratio is zero for a word that has no states
    of its own, or no phones.
    """

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        priors = {}
        for name, model in basis.models.items():
            if model.inventory.parents != list(range(model.inventory.num_pdfs)):
                priors[name] = Prior((), self.spread)
                priors[f"{name}_units"] = Prior((basis.word_weights + 1,), self.unit_spread)
        return priors

    def _ratios(self, model: str, evidence: Evidence) -> Tensor:
        evidence = evidence.at_rate_of(model)
        hmms = evidence.hmms(model)
        parents = hmms.pdfs.new_tensor(evidence.models[model].inventory.parents)
        shared = hmms._replace(pdfs=parents[hmms.pdfs])
        phones = evidence.space.likelihoods(evidence.emissions(model), shared)
        return torch.where(phones.isfinite(), phones - evidence.likelihoods(model), 0.0)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        total = evidence.space.lm_weight.new_zeros(())
        for model in basis.models:
            if model in weights:
                ratios = evidence.remember(model, "phones", partial(self._ratios, model, evidence))
                scales = weights[model] + per_word(weights[f"{model}_units"], basis, evidence)
                total = total + basis.rules[model].scale * scales * ratios
        return total
