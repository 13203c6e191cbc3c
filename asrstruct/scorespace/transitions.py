"""Derivatives of a segment's log-likelihood for the transition probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior, per_duration


@dataclass(frozen=True)
class Transitions(Feature):
    """For each state of each word, the derivative for the logit of its self-loop probability a.

    That is (1 - a) * frames in the state - times that it is left. A path leaves each state of its
    pronunciation once, which is the same as 1 / duration times for each frame in any of them.
    ``fisher`` divides by the square root of a frame's information, a * (1 - a). Where weights are
    tied, the states of a pdf share theirs. Models without transition probabilities add nothing.
    """

    spread: float
    fisher: bool
    duration_power: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        priors = {}
        for name, model in basis.models.items():
            inventory = model.inventory
            if inventory.self_loops:
                states = len(inventory.topology(model.centre.device).pdfs)
                count = states if basis.ties is None else inventory.num_pdfs
                priors[name] = Prior((count - inventory.silence_pdfs,), self.spread)
        return priors

    def _derivatives(self, model: str, weights: Tensor, basis: Basis, evidence: Evidence) -> Tensor:
        hmms, inventory = evidence.hmms(model), evidence.models[model].inventory
        stays = weights.new_tensor(inventory.self_loops)[hmms.pdfs]
        if basis.ties is None:
            weights = pad(weights, (0, inventory.silence_pdfs))
        else:
            weights = pad(weights, (inventory.silence_pdfs, 0)).index_select(0, hmms.pdfs)
        if self.fisher:
            weights = weights / (stays * (1 - stays)).sqrt()
        ways = (hmms.initial > -torch.inf).cumsum(0) - 1
        leaving = torch.zeros_like(weights).index_add(0, ways, weights)[ways]

        def summed(values: Tensor) -> Tensor:
            frames = evidence.on_frames(model, lambda _, own, __: values.expand(*own.shape[:2], -1))
            return evidence.state_sums(model, frames, lambda states, _: states)

        return summed((1 - stays) * weights) - per_duration(summed(leaving), evidence, 1.0)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = (
            self._derivatives(model, block, basis, evidence) for model, block in weights.items()
        )
        total = sum(terms, evidence.space.lm_weight.new_zeros(()))
        return per_duration(total, evidence, self.duration_power)
