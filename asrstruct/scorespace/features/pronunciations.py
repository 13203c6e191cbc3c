"""Which of a word's pronunciations was spoken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.structures import Topology
from asrstruct.scorespace.base import Basis, Feature, Prior, per_duration, pick
from asrstruct.scorespace.evidence import Evidence


def _variants(hmms: Topology) -> Tensor:
    """Each state's pronunciation, counted from 1 over the words that have several; else 0."""
    units, opens = torch.repeat_interleave(hmms.offsets.diff()), hmms.initial > -torch.inf
    has_several = (units[opens].bincount()[units] > 1) & (units != units[-1])
    return (opens & has_several).cumsum(0) * has_several


@torch.no_grad()
def _posteriors(model: str, evidence: Evidence) -> Tensor:
    evidence = evidence.at_rate_of(model)
    hmms, like = evidence.hmms(model), evidence.likelihoods(model)
    units, variants = torch.repeat_interleave(hmms.offsets.diff()), _variants(hmms)
    ranks = (variants - variants[hmms.offsets[units]] + 1) * (variants > 0)
    ranks *= torch.isin(units, evidence.used_units[0])
    most, (batch, frames, _) = int(ranks.max()), evidence.features[model].shape
    # The emissions that this remembers on the way would be large, and are not needed again.
    own = replace(evidence, known=dict(evidence.known))
    sums = [
        own.state_sums(model, row.expand(batch, frames, -1), lambda states, _: ranks[states])
        for row in torch.eye(most + 1).to(like)[1:]
    ]
    found = [per_duration(column, evidence, 1.0) for column in sums]
    return torch.stack(found, -1) if found else like.new_zeros(*like.shape, 0)


def variant_posteriors(model: str, evidence: Evidence) -> Tensor:
    """(*segments, most variants): those of the first pronunciation of a word, the second, and so
    on. They are zero for a word with just one."""
    return evidence.remember(model, "variants", lambda: _posteriors(model, evidence))


@dataclass(frozen=True)
class Pronunciations(Feature):
    """The posterior of each pronunciation of the segment's word, under the base model.

    A weight therefore acts as a small change to that pronunciation's log-probability.
    """

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        hmms = basis.models[basis.base].inventory.topology(torch.device("cpu"))
        return {"variants": Prior((int(_variants(hmms).max()),), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        hmms, unit = evidence.hmms(basis.base), evidence.space.segments.unit
        firsts = evidence.remember(
            basis.base, "first variants", lambda: _variants(hmms)[hmms.offsets[unit]]
        )
        posteriors = variant_posteriors(basis.base, evidence)
        ranks = torch.arange(posteriors.shape[-1], device=unit.device)
        values = pad(weights["variants"], (1, len(ranks)))
        firsts = firsts.clamp(max=len(weights["variants"]) + 1)  # New words have no weights.
        return (pick(values, firsts[..., None] + ranks) * posteriors).sum(-1)
