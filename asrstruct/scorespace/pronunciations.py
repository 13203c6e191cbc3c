"""Which of a word's pronunciations was spoken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.structures import Topology
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior, per_duration


def _variants(hmms: Topology) -> Tensor:
    """Each state's pronunciation, counted from 1 over the words that have several; else 0."""
    units, opens = torch.repeat_interleave(hmms.offsets.diff()), hmms.initial > -torch.inf
    has_several = (units[opens].bincount()[units] > 1) & (units != units[-1])
    return (opens & has_several).cumsum(0) * has_several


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
        values, variants = pad(weights["variants"], (1, 0)), _variants(evidence.hmms(basis.base))
        frames = evidence.on_frames(basis.base, lambda _, x, __: values.expand(*x.shape[:2], -1))
        sums = evidence.state_sums(basis.base, frames, lambda states, _: variants[states])
        return per_duration(sums, evidence, 1.0)
