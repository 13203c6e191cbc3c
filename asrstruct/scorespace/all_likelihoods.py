"""The log-likelihoods of a segment under all units (Gales et al. 2012, eq. 36)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior

_WORST_PER_FRAME = -2.0


@dataclass(frozen=True)
class AllLikelihoods(Feature):
    """For each acoustic model, a (units, units) matrix on the ratios to the span's best unit.

    Ratios are scaled as in the model's decision rule, and floored, since some units cannot fit a
    span at all. ``bounded`` maps them to exp(``sharpness`` * ratio / duration), in [0, 1].
    """

    spread: float
    bounded: bool
    sharpness: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        shape = (basis.num_units, basis.num_units)
        return {model: Prior(shape, self.spread) for model in basis.models}

    def _vectors(self, model: str, basis: Basis, evidence: Evidence) -> Tensor:
        spans, durations = evidence.space.span_likelihoods(
            evidence.emissions(model), evidence.hmms(model)
        )
        spans = spans.clamp(min=-1e30)
        ratios = (spans - spans.amax(-1, keepdim=True)) * basis.rules[model].scale
        per_frame = (ratios / durations).clamp(min=_WORST_PER_FRAME)
        vectors = (self.sharpness * per_frame).exp() if self.bounded else per_frame * durations
        # Single frames are silence, which would collect these weights once for every frame.
        return (vectors * (durations > 1)).half()

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = []
        for model, matrix in weights.items():
            compute = partial(self._vectors, model, basis, evidence)
            vectors = evidence.remember(model, f"ratios {self.bounded} {self.sharpness}", compute)
            terms.append(evidence.space.from_spans(vectors.to(matrix.dtype) @ matrix.T))
        return sum(terms[1:], terms[0])
