"""Derivatives of a segment's log-likelihood for the transition probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior, per_duration


@dataclass(frozen=True)
class Transitions(Feature):
    """For each state of each word, the derivative for the logit of its self-loop probability a.

    That is (1 - a) * frames in the state - times that it is left. A path leaves each state of its
    pronunciation once, which is the same as 1 / duration times for each frame in any of them.
    ``fisher`` divides by the square root of a frame's information, a * (1 - a).
    """

    spread: float
    fisher: bool
    duration_power: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            name: Prior(
                (sum(len(c) for ways in model.inventory.chains for c in ways),), self.spread
            )
            for name, model in basis.models.items()
        }

    def _derivatives(self, model: str, weights: Tensor, evidence: Evidence) -> Tensor:
        hmms, inventory = evidence.hmms(model), evidence.models[model].inventory
        stays = weights.new_tensor(inventory.self_loops)[hmms.pdfs]
        weights = torch.nn.functional.pad(weights, (0, inventory.silence_pdfs))
        if self.fisher:
            weights = weights / (stays * (1 - stays)).sqrt()
        ways = (hmms.initial > -torch.inf).cumsum(0) - 1
        leaving = torch.zeros_like(weights).index_add(0, ways, weights)[ways]

        def summed(values: Tensor) -> Tensor:
            frames = values.expand(*evidence.features[model].shape[:2], -1)
            return evidence.state_sums(model, frames, torch.arange(len(ways), device=ways.device))

        return summed((1 - stays) * weights) - per_duration(summed(leaving), evidence, 1.0)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = [self._derivatives(model, block, evidence) for model, block in weights.items()]
        return per_duration(sum(terms[1:], terms[0]), evidence, self.duration_power)
