"""Derivatives of a segment's log-likelihood for the transition probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.scorespace.base import Basis, Feature, Prior, per_duration, pick
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.features.pronunciations import variant_posteriors


@dataclass(frozen=True)
class Transitions(Feature):
    """For each state of each word, the derivative for the logit of its self-loop probability a.

    That is (1 - a) * frames in the state - times that it is left. A path leaves each state of its
    pronunciation once, so the second term needs only the pronunciations' posteriors.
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
        stays, silence = weights.new_tensor(inventory.self_loops), inventory.silence_pdfs
        if basis.ties is None:
            columns = torch.arange(len(hmms.pdfs), device=weights.device)
            weights, stays = pad(weights, (0, silence)), stays[hmms.pdfs]
        else:
            weights, columns = pad(weights, (silence, 0)), hmms.pdfs
        if self.fisher:
            weights = weights / (stays * (1 - stays)).sqrt()
        values = (1 - stays) * weights
        frames = evidence.on_frames(model, lambda _, own, __: values.expand(*own.shape[:2], -1))
        staying = evidence.state_sums(model, frames, lambda states, _: columns[states])

        ways = (hmms.initial > -torch.inf).cumsum(0) - 1
        leaving = weights.new_zeros(int(ways[-1]) + 1).index_add(0, ways, pick(weights, columns))
        firsts = ways[hmms.offsets[evidence.space.segments.unit]]
        posteriors, first = variant_posteriors(model, evidence), pick(leaving, firsts)
        ranks = torch.arange(posteriors.shape[-1], device=weights.device)
        others = pick(pad(leaving, (0, len(ranks))), firsts[..., None] + ranks) - first[..., None]
        return staying - first - (others * posteriors).sum(-1)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = (
            self._derivatives(model, block, basis, evidence) for model, block in weights.items()
        )
        total = sum(terms, evidence.space.lm_weight.new_zeros(()))
        return per_duration(total, evidence, self.duration_power)
