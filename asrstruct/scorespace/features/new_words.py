"""Whether a word is outside the vocabulary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.kernels.transfers import moved
from asrstruct.scorespace.base import Basis, Feature, Prior
from asrstruct.scorespace.evidence import Evidence

_TYPICAL_LETTERS = 6


@dataclass(frozen=True)
class NewWords(Feature):
    """A one, and the size, of a word that the model has spelled. Hotwords have neither."""

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((2,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        space, shared = evidence.space, weights["shared"]
        new = getattr(space, "new_words", ()) if evidence.new_phones else ()
        lengths = torch.tensor([0.0, *(x.size * (not x.is_listed) for x in new), 0])
        lengths = moved(lengths, shared.device).to(shared.dtype)
        table = (lengths > 0) * (shared[0] + shared[1] * (lengths / _TYPICAL_LETTERS - 1))
        return table[(space.segments.unit - (space.num_units - len(table))).clamp(min=0)]
